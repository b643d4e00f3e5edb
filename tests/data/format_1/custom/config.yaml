model:
  name: custom
  horizon: 3
  beta: 1.0
  taste_shock: 0.2
  parameters: {}
  states:
    x: {min: 0.0, max: 2.0, size: 3}
  shocks:
    z: {rho: 0.5, nu: 0.2, size: 2, method: rouwenhorst, intercept: 0.0}
  actions: {y: x}
  noise: {}
  define: {gain: exp(z)*x}
  feasible: []
  reward: gain - (y - x)^2 / (1 + t)
  next: {x: y}
  monotone: false
algorithm: {name: auto, m: 100, tol: 1.0e-05, stop: bound, max_iter: 1000000, form: q_factor, search: auto,
  initial: 0.0, keep_iterates: 0}
simulate:
  periods: 2000
  paths: 4
  seed: 0
  burn_in: 0
  initial: {}
output: {dir: custom, plots: none}
