# Savings with interest paid on wealth, c = R w + y - w', and a patient household.
# The grid is too short for it: `mdp simulate` warns of the mass on the top point.

model:
  name: savings
  interest_on: wealth
  beta: 0.99
  wealth: {max: 5}          # the other keys of the grid keep their defaults
