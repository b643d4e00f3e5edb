# A firm orders stock to meet random demand D.
#
# v(x) = max over a <= K - x of E min(x, D) - c a - kappa 1{a > 0} + beta E v(max(x - D, 0) + a)

model:
  name: inventory
  beta: 0.98                # the discount factor
  K: 40                     # the most stock that can be held
  c: 0.2                    # the cost of each unit ordered; a unit sells for 1
  kappa: 2                  # the fixed cost of an order
  # {dist: geometric, p}, {dist: poisson, mean} or {probs}
  demand: {dist: geometric, p: 0.6}
