model:
  name: custom
  criterion: discounted
  beta: 0.9
  taste_shock: 0.0
  risk_sensitivity: 0.0
  dead_ends: refuse
  parameters: {}
  states:
    x: {range: 0..1}
  shocks: {}
  actions:
    a: {range: 0..1}
  noise:
    coin:
      values: [0.0, 1.0]
      probs: [0.5, 0.5]
  define: {heads: coin}
  feasible: []
  reward: a * coin
  next: {x: coin}
  objective: max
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
  dir: sweep_with_noise
  plots: none
  average_iid: false
  labels: {}
  figures: {}
