# Cake eating under W' = R (W - C), with any amount saved and v linear between grid points.
# To compare VFI with OPI: mdp bench configs/cake_eating_continuous.yaml

model:
  name: cake_eating
  interest_on: savings
  choice: continuous
