# A saver lives 60 years, with hump-shaped and risky earnings, and then a pension.
# In a model with a horizon, formulas may use the date t, which starts at 0.

model:
  name: custom
  beta: 0.97
  horizon: 60
  parameters: {R: 1.03, gamma: 2, retirement: 42, pension: 0.5}
  states:
    a: {min: 0, max: 40, size: 300, power: 2}
  shocks:
    z: {rho: 0.95, nu: 0.1, size: 7, method: rouwenhorst}
  actions:
    saving: a
  define:
    income: exp(z + 0.04*t - 0.0008*t^2) if t < retirement else pension
    c: R*a + income - saving
  feasible: c > 0
  reward: crra(c, gamma)
  next: {a: saving}

simulate:
  paths: 1000
  initial: {a: 0}
