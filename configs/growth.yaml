# A planner splits output between consumption and capital.
#
# v(k, z) = max over k' of u(z k^alpha + (1 - delta) k - k') + beta E v(k', z')

model:
  name: growth
  beta: 0.95                # the discount factor; or give the discount rate r, for beta = 1/(1+r)
  gamma: 1                  # relative risk aversion; 1 is log utility
  choice: grid              # grid, or continuous to save any amount within the grid's range
  alpha: 0.65               # capital's share of output
  delta: 1                  # the rate of depreciation
  # the grid
  capital: {min: 1e-6, max: 2, size: 500}
  # log z, an AR(1); else z = 1
  # productivity: {rho: 0.9, nu: 0.05, size: 7}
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
