model:
  name: custom
  horizon: 1
  beta: 0.9
  taste_shock: 0.0
  parameters: {}
  states:
    x: {min: 0.0, max: 1.0, size: 11}
  shocks: {}
  actions: {order: x}
  noise: {}
  define: {room: 1 - x - order}
  feasible: [room >= 0]
  reward: order
  next: {x: x + order}
  monotone: false
algorithm:
  name: auto
  m: 100
  tol: 1.0e-05
  stop: bound
  max_iter: 1000000
  form: value
  search: auto
  initial: 0.0
  keep_iterates: 0
simulate:
  periods: 2000
  paths: 1
  seed: 0
  burn_in: 0
  initial: {}
output:
  dir: fill_to_the_brim
  plots: none
