# When to close a firm: it earns z each period, or is sold for scrap. There is no state to move,
# only a shock. In the long run, each firm that closes is replaced by a new one.

model:
  name: custom
  beta: 0.98
  parameters: {scrap: 100}
  shocks:
    z: {rho: 0.95, nu: 0.1, intercept: 0.1, size: 200}
  actions:
    choice: [stay, leave]
  reward: z if choice == stay else scrap
  ends: choice == leave

simulate:
  initial: {z: stationary}
