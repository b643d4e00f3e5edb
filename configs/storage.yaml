# A household stores part of its stock, and then harvests U, uniform on 0..B.
#
# v(s) = max over a <= min(s, M) of (s - a)^alpha + beta E v(a + U)

model:
  name: storage
  beta: 0.9                 # the discount factor
  B: 10                     # the largest harvest
  M: 5                      # the most that can be stored
  alpha: 0.5                # the curvature of utility
