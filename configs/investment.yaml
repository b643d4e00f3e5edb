# A monopolist faces shifting demand, and pays to change its output.
#
# v(y, z) = max over y' of (a0 - a1 y + z - c) y - gamma (y' - y)^2 + beta E v(y', z')

model:
  name: investment
  r: 0.04                   # the discount rate, for beta = 1/(1+r)
  a0: 10                    # the intercept of inverse demand
  a1: 1                     # the slope of inverse demand
  gamma: 25                 # the cost of adjustment
  c: 1                      # the cost of a unit of output
  # the grid
  output: {min: 0, max: 20, size: 100}
  # demand z: an AR(1) in levels, or {values, matrix}
  shock: {rho: 0.9, nu: 1, size: 25}
