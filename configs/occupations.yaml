# Keane and Wolpin (1994), first parameters: for 40 years, take one of two jobs, study, or stay home.
# Each option has an IID shock of its own, here on three points. That makes three million states,
# so only the mean value over those shocks is stored.

model:
  name: custom
  beta: 0.95
  horizon: 40
  states:
    xa: 0..40               # years of experience in each job
    xb: 0..40
    years: 10..20           # of school
    enrolled: 0..1          # whether last year was spent there
  shocks:
    ea: {dist: normal, sd: 0.2, size: 3}
    eb: {dist: normal, sd: 0.25, size: 3}
    es: {dist: normal, sd: 1500, size: 3}
    eh: {dist: normal, sd: 1500, size: 3}
  actions:
    choice: [job_a, job_b, school, home]
  define:
    wage_a: exp(9.21 + 0.038*years + 0.033*xa - 0.0005*xa^2 + ea)
    wage_b: exp(8.48 + 0.07*years + 0.067*xb - 0.001*xb^2 + 0.022*xa - 0.0005*xa^2 + eb)
  feasible: choice != school or years < 20
  reward: >
    wage_a if choice == job_a else
    wage_b if choice == job_b else
    es - 4000*(1 - enrolled) if choice == school else
    17750 + eh
  next:
    xa: min(xa + (choice == job_a), 40)
    xb: min(xb + (choice == job_b), 40)
    years: years + (choice == school)
    enrolled: choice == school

simulate:
  initial: {enrolled: 1}

output:
  average_iid: true
  labels: {xa: Years in job A, xb: Years in job B, job_a: Job A, job_b: Job B}
  figures:                  # at date 0 nobody has experience, so look at a later one
    policy:
      series: choice
      at: {date: 20, years: 12, enrolled: 0}
      title: Experience in a job keeps a worker there
