# A worker takes a wage offer, or waits for the next.
#
# Rejecting pays c and brings a new offer. Working pays w, and the job lasts at that wage until
# it ends, with probability `separation`, and a new offer comes.

model:
  name: job_search
  beta: 0.98                # the discount factor
  c: 1                      # unemployment compensation
  separation: 0             # the chance that a job ends each period
  # log offers: an AR(1), or {values, matrix}
  wage: {rho: 0.9, nu: 0.2, size: 200}
