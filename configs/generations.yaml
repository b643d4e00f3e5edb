# Overlapping generations: people work for 40 years and are retired for 15. A tax on wages pays
# their pension, and their savings are firms' capital.
model:
  name: custom
  beta: 0.97
  horizon: 55
  parameters: {R: 1.04, wage: 1, tax: 0.1, pension: 0.4, gamma: 2, retirement: 40}
  states:
    a: {min: 0, max: 50, size: 120, power: 2}
  shocks:
    z: {rho: 0.9, nu: 0.15, size: 5, method: rouwenhorst}
  actions:
    saving: {grid: a, refine: 20}
  define:
    retired: t >= retirement
    labor: exp(z + 0.04*t - 0.0008*t^2)*(not retired)
    c: R*a + (1 - tax)*wage*labor + pension*retired - saving
  feasible: c > 0
  reward: crra(c, gamma)
  next: {a: saving}
simulate:
  initial: {a: 0, z: stationary}
equilibrium:
  parameters: {alpha: 0.36, delta: 0.08, replacement: 0.4}
  unknowns:
    r: {min: 0.01, max: 0.1}
    model.parameters.tax: {min: 0, max: 0.5}
  define:
    L: mean(labor)
    K: L*(alpha/(r + delta))^(1/(1 - alpha))
    w: (1 - alpha)*(K/L)^alpha
    benefit: replacement*w*mean(labor, not retired)
    output: K^alpha*L^(1 - alpha)
  set:
    model.parameters.R: 1 + r
    model.parameters.wage: w
    model.parameters.pension: benefit
  conditions:
    capital: mean(a) == K
    budget: tax*w*L == benefit*mean(retired)
  tol: 1e-4                 # the refined choice leaves small jumps
