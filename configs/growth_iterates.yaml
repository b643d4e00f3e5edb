# Value function iteration on the growth model, with a figure of the iterates converging.

model: growth

algorithm:
  name: vfi
  initial: {formula: 5*log(capital) - 25}
  keep_iterates: 36
