# As adjustment gets dearer, output follows its frictionless level less closely.
# Run with: mdp sweep configs/sweep_investment.yaml

model:
  name: investment
  output: {size: 400}       # finer than the default, so that slow adjustment is not rounded to none

sweep:
  model.gamma: [1, 10, 25, 100]
