model:
  name: inventory
  beta: 0.98
  taste_shock: 0.0
  K: 40
  c: 0.2
  kappa: 2.0
  demand: {dist: geometric, p: 0.6}
algorithm: {name: auto, m: 100, tol: 1.0e-05, stop: bound, max_iter: 1000000, form: value, search: auto,
  initial: 0.0, keep_iterates: 0}
simulate:
  periods: 20
  paths: 1
  seed: 0
  burn_in: 0
  initial: {}
output: {dir: inventory, plots: none}
