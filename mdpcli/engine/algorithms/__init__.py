"""The algorithms that solve a Bellman equation, each written against `operators.bellman.Operator`.

They share this notation:

- `T` is the Bellman operator, and v* its fixed point. A *greedy step* computes `T v`, and a policy
  that attains it.
- `T_sigma` is the operator of a policy sigma. Applying it once is a *policy step*.
- A *post-decision state* is where an action leaves the process, before the next shocks are drawn.
  The *continuation value* `h` is the expected value of the next state, at each post-decision state.
- The *residual* of a step is its result minus its argument.
"""
