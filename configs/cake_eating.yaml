# A household lives off its wealth, with no income.
#
# v(w) = max over w' of u(R w - w') + beta v(w')

model:
  name: cake_eating
  beta: 0.96                # the discount factor
  gamma: 0.5                # relative risk aversion; 1 is log utility
  choice: grid              # grid, or continuous to save any amount within the grid's range
  R: 1.01                   # the gross return on savings
  interest_on: wealth       # wealth: w' = R w - c; savings: w' = R (w - c)
  # the grid: {min, max, size}, with power for uneven spacing, or {values}
  wealth: {min: 0, max: 10, size: 500}
