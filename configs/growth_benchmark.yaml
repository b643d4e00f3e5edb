# Aruoba and Fernández-Villaverde's benchmark of programming languages: 89,100 states.
# The middle row sums to 1.0001 as they published it, so mdp rescales it, with a warning.

model:
  name: growth
  beta: 0.95
  alpha: 0.33333333333
  # Points 1e-5 apart, from half the steady state.
  capital: {min: 0.089099143696, max: 0.267289143696, size: 17820}
  productivity:
    values: [0.9792, 0.9896, 1, 1.0106, 1.0212]
    matrix:
      - [0.9727, 0.0273, 0, 0, 0]
      - [0.0041, 0.9806, 0.0153, 0, 0]
      - [0, 0.0082, 0.9837, 0.0082, 0]
      - [0, 0, 0.0153, 0.9806, 0.0041]
      - [0, 0, 0, 0.0273, 0.9727]
