model:
  name: custom
  beta: 0.9
  states: {x: {range: 0..1}}
  actions: {a: {range: 0..1}}
  noise: {coin: {values: [0, 1], probs: [0.5, 0.5]}}
  define: {heads: coin}
  reward: a * coin
  next: {x: coin}
sweep:
  model.beta: [0.5, 0.9]
