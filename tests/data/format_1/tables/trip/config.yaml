model:
  name: table
  beta: 0.9
  taste_shock: 0.0
  file: INPUTS/trip.csv
  objective: max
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
  dir: trip
  plots: none
