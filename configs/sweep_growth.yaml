# From the same start, more patient economies build up more capital.
# Run with: mdp sweep configs/sweep_growth.yaml

model: growth

simulate:
  periods: 25
  initial: {capital: 0.1}

sweep:
  model.beta: [0.9, 0.94, 0.98]
