# A household chooses how much to save and how many hours to work.
#
# v(a, z) = max over a', h of u(R a + exp(z) h - a') - chi h^2 + beta E v(a', z')

model:
  name: custom
  beta: 0.96
  parameters: {R: 1.035, gamma: 2, chi: 1.5}
  states:
    a: {min: 0, max: 20, size: 300, power: 2}
  shocks:
    z: {rho: 0.9, nu: 0.15, size: 7, method: rouwenhorst}
  actions:
    saving: a               # shares the grid of a
    hours: {min: 0, max: 1, size: 41}
  define:
    earnings: exp(z)*hours
    c: R*a + earnings - saving
  feasible: c > 0
  reward: crra(c, gamma) - chi*hours^2
  next: {a: saving}
