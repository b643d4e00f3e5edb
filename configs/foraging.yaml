# After Miranda and Fackler (2002): each day an animal picks where to feed. Richer places are more
# dangerous. Nothing pays but being alive at the end, so the value is the chance of that.

model:
  name: custom
  beta: 1
  horizon: 10
  terminal: 1
  parameters:
    safety: {over: area, values: [1, 0.7, 0.8]}
    luck: {over: area, values: [0.5, 0.8, 0.7]}
    meal: {over: area, values: [2, 4, 4]}
  states:
    energy: 1..8
  actions:
    area: [thicket, meadow, shore]
  noise:
    eats: {dist: bernoulli, p: luck}
  reward: 0
  ends: 1 if next_energy == 0 else 1 - safety
  next:
    energy: min(energy - 1 + eats*meal, 8)

simulate:
  initial: {energy: 8}
