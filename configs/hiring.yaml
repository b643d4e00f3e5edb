# A firm pays a fixed cost whenever it hires or fires.
#
# v(l, z) = max over l' of p z l^alpha - w l - kappa 1{l' != l} + beta E v(l', z')

model:
  name: hiring
  r: 0.04                   # the discount rate, for beta = 1/(1+r)
  kappa: 1                  # the fixed cost of changing labor
  alpha: 0.4                # the elasticity of output to labor
  p: 1                      # the price of output
  w: 1                      # the wage
  # the grid
  labor: {min: 0, max: 30, size: 100}
  # z: an AR(1) in levels, or {values, matrix}
  productivity: {rho: 0.9, nu: 0.4, size: 100, n_std: 6, intercept: 1}
