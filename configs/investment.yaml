# A monopolist faces shifting demand, and pays to change its output.
#
# v(y, z) = max over y' of (a0 - a1 y + z - c) y - gamma (y' - y)^2 + beta E v(y', z')

model:
  name: investment
  r: 0.04                   # the discount rate, for beta = 1/(1+r); or give beta itself
  a0: 10                    # the intercept of inverse demand
  a1: 1                     # the slope of inverse demand
  gamma: 25                 # the cost of adjustment
  c: 1                      # the cost of a unit of output
  # the grid
  output: {min: 0, max: 20, size: 100}
  # demand z: an AR(1) in levels, or {values, matrix}
  shock: {rho: 0.9, nu: 1, size: 25, method: tauchen, n_std: 3, intercept: 0}
  # horizon: 50             # the number of periods, if not infinite
  # beta: 0.96              # the discount factor; or give the discount rate r, for beta = 1/(1+r)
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
