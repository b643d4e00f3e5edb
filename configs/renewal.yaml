# A bus engine is kept or replaced; the defaults are Rust's (1987) estimates for group 4.
#
# Keeping costs maintenance_cost * mileage, and mileage rises by a random number of bins.
# Replacing costs replacement_cost, and mileage starts again.

model:
  name: renewal
  beta: 0.9999              # the discount factor; or give the discount rate r, for beta = 1/(1+r)
  taste_shock: 1            # the scale of Gumbel shocks to each action
  size: 90                  # the number of mileage bins
  replacement_cost: 10.075  # the cost of a new engine
  # the cost of keeping, for each bin
  maintenance_cost: 0.002293
  # the chances of rising 0, 1, 2, ... bins
  increments: [0.3919, 0.5953, 0.0128]
  after_replacement: driven # driven: a new engine is used at once; new: it starts at bin 0
  # horizon: 50             # the number of periods, if not infinite
  # r: 0.04                 # the discount rate, for beta = 1/(1+r); or give beta itself
  # terminal: 0             # the value after the horizon: a number, an array file or {formula: ...}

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
