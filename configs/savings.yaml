# A household saves against risky income.
#
# v(w, y) = max over w' of u(w + y - w'/R) + beta E v(w', y')

model:
  name: savings
  beta: 0.98                # the discount factor
  gamma: 2.5                # relative risk aversion; 1 is log utility
  choice: grid              # grid, or continuous to save any amount within the grid's range
  R: 1.01                   # the gross return on savings
  interest_on: savings      # savings: c = w + y - w'/R; wealth: c = R w + y - w'
  # the grid: {min, max, size}, with power for uneven spacing, or {values}
  wealth: {min: 0.01, max: 20, size: 200}
  # log income: an AR(1) with nu the shock's standard deviation; or {values, matrix}
  income: {rho: 0.9, nu: 0.1, size: 5}

algorithm:
  name: auto                # or vfi, hpi, opi, lp; `mdp init savings` shows every key
  tol: 1e-5                 # the largest error allowed in the value function

simulate:
  periods: 2000
  seed: 0
  initial: {wealth: 1}
