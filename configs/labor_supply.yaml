# A parent of n children stays home, or works and gains experience h.
#
# Home pays f + alpha n + xi. Work pays f + gamma h + eta - childcare n. Other income f is
# persistent; the preference xi and the wage shock eta are IID. The defaults are illustrative.

model:
  name: labor_supply
  beta: 0.95                # the discount factor
  children: 2               # the number of children, n
  alpha: 0.1                # the value of being home, for each child
  childcare: 0.3            # the cost of childcare, for each child
  gamma: 0.01               # the return to a period of experience
  experience: {max: 20}     # it runs from 0 to max
  # log f, an AR(1)
  income: {rho: 0.9, nu: 0.1, size: 7}
  # xi, IID
  preference: {min: -0.3, max: 0.3, size: 5}
  # eta, IID
  wage_shock: {min: 0.2, max: 1, size: 5}
