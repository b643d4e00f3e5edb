# A household saves at an IID return eta, which it sees before saving.
#
# v(w, y, eta) = max over w' of u(w + y - w'/eta) + beta E v(w', y', eta')

model:
  name: stochastic_returns
  beta: 0.98                # the discount factor; or give the discount rate r, for beta = 1/(1+r)
  gamma: 2.5                # relative risk aversion; 1 is log utility
  choice: grid              # grid, or continuous to save any amount within the grid's range
  # the grid: {min, max, size}, with power for uneven spacing, or {values}
  wealth: {min: 0.01, max: 20, size: 100}
  # log income: an AR(1) with nu the shock's standard deviation; or {values, matrix}
  income: {rho: 0.9, nu: 0.1, size: 20, method: tauchen, n_std: 3, intercept: 0}
  # gross returns: equally likely {min, max, size}, or {values, probs}
  returns: {min: 0.75, max: 1.25, size: 2}
  # horizon: 50             # the number of periods, if not infinite
  # r: 0.04                 # the discount rate, for beta = 1/(1+r); or give beta itself
  # terminal: 0             # the value after the horizon: a number, an array file or {formula: ...}
  taste_shock: 0            # the scale of Gumbel shocks to each action

algorithm:
  name: auto                # auto, vfi, hpi, opi or lp
  m: 100                    # opi: policy steps for each greedy step; a list is a schedule
  tol: 1e-5                 # the largest error allowed in the value function
  stop: bound               # vfi and opi: stop on the error bound, or on the change in v
  max_iter: 1000000         # the most greedy steps
  form: value               # iterate on and store the value, expected_value or q_factor
  search: auto              # full tries every action at every state
  initial: 0                # a number, an array file, a result folder, or {formula: ...}
  keep_iterates: 0          # store and plot this many first value functions

simulate:
  periods: 2000             # the length of each path
  paths: 1                  # how many paths
  seed: 0                   # the same seed gives the same paths
  burn_in: 0                # periods simulated first, and dropped
  initial: {}               # values of axes, taken to the nearest grid point; or stationary

output:
  # dir: outputs/mine       # the result folder; by default outputs/<the config's name>
  plots: png                # png, pdf, svg or none

# sweep: {model.beta: [0.9, 0.95]}    # the values that `mdp sweep` runs over
