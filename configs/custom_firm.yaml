# A firm with two states: capital k is costly to adjust, and so is its workforce n.

model:
  name: custom
  r: 0.05
  parameters: {alpha: 0.25, theta: 0.5, delta: 0.1, wage: 0.5, phi: 0.5, severance: 0.05}
  states:
    k: {min: 0.5, max: 5, size: 40}
    n: {min: 0.4, max: 3.4, size: 31}
  shocks:
    z: {rho: 0.8, nu: 0.06, size: 5, method: rouwenhorst}
  actions:
    k_next: k
    n_next: n
  define:
    output: exp(z) * k^alpha * n^theta
    investment: k_next - (1 - delta)*k
    frictions: phi/2 * (k_next - k)^2 / k + severance * max(n - n_next, 0)
  reward: output - wage*n - investment - frictions
  next: {k: k_next, n: n_next}

simulate:
  initial: {k: 2, n: 1.4}
