# A more patient household stores more, which shifts its stationary distribution to the right.
# Run with: mdp sweep configs/sweep_storage.yaml

model: storage

sweep:
  model.beta: [0.9, 0.99]
