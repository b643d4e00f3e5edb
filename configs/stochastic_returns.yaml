# A household saves at an IID return eta, which it sees before saving.
#
# v(w, y, eta) = max over w' of u(w + y - w'/eta) + beta E v(w', y', eta')

model:
  name: stochastic_returns
  beta: 0.98                # the discount factor
  gamma: 2.5                # relative risk aversion; 1 is log utility
  choice: grid              # grid, or continuous to save any amount within the grid's range
  # the grid: {min, max, size}, with power for uneven spacing, or {values}
  wealth: {min: 0.01, max: 20, size: 100}
  # log income: an AR(1) with nu the shock's standard deviation; or {values, matrix}
  income: {rho: 0.9, nu: 0.1, size: 20}
  # gross returns: equally likely {min, max, size}, or {values, probs}
  returns: {min: 0.75, max: 1.25, size: 2}
