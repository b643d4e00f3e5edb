# Huggett's economy: households lend to each other, so bonds are in zero net supply.
# A period is two months. To see what the credit limit does to their price:
#   mdp sweep configs/huggett.yaml --vary model.wealth.min=-2,-4,-6,-8
model:
  name: savings
  beta: 0.99322
  gamma: 1.5
  choice: continuous
  wealth: {min: -2, max: 30, size: 600, power: 2}
  income: {values: [0.1, 1], matrix: [[0.5, 0.5], [0.075, 0.925]]}
equilibrium:
  unknowns:
    q: {start: 1, min: 0.9933, max: 1.05}
  define:
    yearly_rate: q^-6 - 1
    share_in_debt: mean(wealth < 0)
  set: {model.R: 1/q}
  conditions:
    bonds: mean(wealth) == 0
