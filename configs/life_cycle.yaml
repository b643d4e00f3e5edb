# A household chooses saving and hours each year from age 20, and may die in any year.
# Skill and the chance of death come by date from life_table.csv, which is illustrative.

model:
  name: custom
  beta: 0.96
  horizon: 80
  parameters:
    R: 1.04
    gamma: 2
    chi: 10
    eta: 1.5
    pension: 0.3
    retirement: 45
    skill: {over: t, file: life_table.csv}
    death: {over: t, file: life_table.csv}
  states:
    a: {min: 0, max: 10, size: 201, power: 3}
  shocks:
    z: {rho: 0.9, nu: 0.1, size: 21}
  actions:
    saving: a
    hours: {min: 0, max: 1, size: 51}
  define:
    earnings: skill*exp(z)*hours
    c: R*a + earnings + pension*(t >= retirement) - saving
  feasible: c > 0
  reward: crra(c, gamma) - chi*hours^(1 + eta)/(1 + eta)
  ends: death
  next: {a: saving}

simulate:
  initial: {a: 0, z: stationary}

output:
  labels: {a: Assets, c: Consumption, hours: Hours, earnings: Earnings, date: Year}
  figures:
    by_age: {series: [c, hours], x: a, at: {date: [0, 30, 60]}, title: Choices at three ages}
    life: {series: [c, a], of: profile, title: Over the life cycle}
