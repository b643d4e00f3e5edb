# A household saves against income with a persistent part z and an IID part e.
#
# v(w, z, e) = max over w' of u(R w + z + e - w') + beta E v(w', z', e')

model:
  name: transient_persistent
  beta: 0.98                # the discount factor
  gamma: 2.5                # relative risk aversion; 1 is log utility
  choice: grid              # grid, or continuous to save any amount within the grid's range
  R: 1.01                   # the gross return on savings
  interest_on: wealth       # savings: c = w + y - w'/R; wealth: c = R w + y - w'
  # the grid: {min, max, size}, with power for uneven spacing, or {values}
  wealth: {min: 0.01, max: 10, size: 100}
  # log income: an AR(1) with nu the shock's standard deviation; or {values, matrix}
  persistent: {rho: 0.9, nu: 0.1, size: 20}
  # added to income: equally likely {min, max, size}, or {values, probs}
  transient: {min: -0.25, max: 0.25, size: 30}
