# A planner splits output between consumption and capital.
#
# v(k, z) = max over k' of u(z k^alpha + (1 - delta) k - k') + beta E v(k', z')

model:
  name: growth
  beta: 0.95                # the discount factor
  gamma: 1                  # relative risk aversion; 1 is log utility
  choice: grid              # grid, or continuous to save any amount within the grid's range
  alpha: 0.65               # capital's share of output
  delta: 1                  # the rate of depreciation
  # the grid
  capital: {min: 1e-6, max: 2, size: 500}
  # log z, an AR(1); else z = 1
  # productivity: {rho: 0.9, nu: 0.05, size: 7}
