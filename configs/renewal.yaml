# A bus engine is kept or replaced; the defaults are Rust's (1987) estimates for group 4.
#
# Keeping costs maintenance_cost * mileage, and mileage rises by a random number of bins.
# Replacing costs replacement_cost, and mileage starts again.

model:
  name: renewal
  beta: 0.9999              # the discount factor
  taste_shock: 1            # the scale of Gumbel shocks to each action
  size: 90                  # the number of mileage bins
  replacement_cost: 10.075  # the cost of a new engine
  # the cost of keeping, for each bin
  maintenance_cost: 0.002293
  # the chances of rising 0, 1, 2, ... bins
  increments: [0.3919, 0.5953, 0.0128]
  after_replacement: driven # driven: a new engine is used at once; new: it starts at bin 0
