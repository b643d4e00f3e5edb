# A firm pays a fixed cost whenever it hires or fires.
#
# v(l, z) = max over l' of p z l^alpha - w l - kappa 1{l' != l} + beta E v(l', z')

model:
  name: hiring
  r: 0.04                   # the discount rate, for beta = 1/(1+r); or give beta itself
  kappa: 1                  # the fixed cost of changing labor
  alpha: 0.4                # the elasticity of output to labor
  p: 1                      # the price of output
  w: 1                      # the wage
  # the grid
  labor: {min: 0, max: 30, size: 100}
  # z: an AR(1) in levels, or {values, matrix}
  productivity: {rho: 0.9, nu: 0.4, size: 100, method: tauchen, n_std: 6, intercept: 1}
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
