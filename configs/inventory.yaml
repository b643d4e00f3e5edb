# A firm orders stock to meet random demand D.
#
# v(x) = max over a <= K - x of E min(x, D) - c a - kappa 1{a > 0} + beta E v(max(x - D, 0) + a)

model:
  name: inventory
  beta: 0.98                # the discount factor; or give the discount rate r, for beta = 1/(1+r)
  K: 40                     # the most stock that can be held
  c: 0.2                    # the cost of each unit ordered; a unit sells for 1
  kappa: 2                  # the fixed cost of an order
  # {dist: geometric, p}, {dist: poisson, mean} or {probs}
  demand: {dist: geometric, p: 0.6}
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
