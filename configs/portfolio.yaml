# Saving and the share held in stocks from age 20 to 100, after Cocco, Gomes and Maenhout (2005).
# Amounts are per unit of permanent income, so its growth enters the discount.
# Mortality is illustrative.
model:
  name: custom
  horizon: 81
  beta: 0.96*growth^(1 - gamma)
  parameters: {gamma: 10, R: 1.02}
  states:
    cash: {min: 0.2, max: 60, size: 400, power: 2}
  actions:
    saving: {min: 0, max: 60, size: 400, power: 2}
    stocks: {min: 0, max: 1, size: 51, bounded: true}
  noise:
    permanent: {dist: normal, sd: 0.103, size: 3}
    transitory: {dist: normal, sd: 0.272, size: 3}
    stock_return: {dist: normal, mean: 1.06, sd: 0.157, size: 3}
  define:
    age: 20 + t
    works: age < 65
    trend: exp(0.16818 - 0.00323371*(2*age + 1) + 0.000019704*(3*age^2 + 3*age + 1))
    growth: trend*exp(permanent) if works else (0.68212 if age == 65 else 1)
    c: cash - saving
  reward: crra(c, gamma)
  ends: 0.0005*exp(0.08*t)
  next:
    cash: min(saving*(R + stocks*(stock_return - R))/growth + exp(transitory*works), 60)

simulate:
  initial: {cash: 1}

output:
  labels: {cash: Cash, c: Consumption, stocks: Share in stocks, date: Age}
  first_date: 20
  figures:
    by_age: {series: [c, stocks], x: cash, at: {date: [30, 55, 80]}, title: Choices at three ages}
    life: {series: [cash, stocks], of: profile, title: Over the life cycle}
