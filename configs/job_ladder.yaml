# After Jovanovic (1979): a worker with job-specific skill x divides the day between working,
# looking for a better match, and training for this one.

model:
  name: custom
  beta: 0.96
  parameters: {A: 1.4, alpha: 0.6}
  states:
    x: {min: 0, max: 2.5, size: 101}
  actions:
    search: {min: 0, max: 1, size: 21}
    train: {min: 0, max: 1, size: 21}
  noise:
    has_offer: {dist: bernoulli, p: sqrt(search)}
    offer: {dist: beta, a: 2, b: 2, size: 15}
  define:
    trained: A*(x*train)^alpha
  feasible: search + train <= 1
  reward: x*(1 - search - train)
  next:
    x: max(trained, offer) if has_offer else trained
