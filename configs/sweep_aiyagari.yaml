# Aiyagari's table: the interest rate falls as risk aversion, persistence and income risk rise.
#   mdp sweep configs/sweep_aiyagari.yaml
model:
  name: savings
  beta: 0.96
  interest_on: wealth
  choice: continuous
  wealth: {min: 0, max: 200, size: 400, power: 3}
  income: {size: 7, method: rouwenhorst}
equilibrium:
  parameters: {alpha: 0.36, delta: 0.08, sigma: 0.4, rho: 0.9}
  unknowns:
    r: {start: 0.03, min: -0.03, max: 0.0416}
  define:
    L: mean(income)
    K: L*(alpha/(r + delta))^(1/(1 - alpha))
    w: (1 - alpha)*(K/L)^alpha
    saving_rate: delta*alpha/(r + delta)
  set:
    model.R: 1 + r
    model.wage: w
    model.income.rho: rho
    model.income.nu: sigma*sqrt(1 - rho^2)
  conditions:
    capital: mean(wealth) == K
sweep:
  equilibrium.parameters.rho: [0, 0.3, 0.6, 0.9]
  model.gamma: [1, 3, 5]
