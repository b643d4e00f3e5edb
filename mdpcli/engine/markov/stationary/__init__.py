"""The methods that find a stationary distribution. `markov/long_run.py` chooses among them.

| Job | Modules |
| --- | --- |
| What the choice of a method rests on | `method`, `chain` |
| Finding the recurrent classes | `reach`, `classes` |
| Gauss-Seidel sweeps along the grid | `sweeps`, `flows`, `gauss_seidel` |
| Taking one period after another, accelerated by GMRES | `iteration` |
| Building the transition matrix, and solving it | `listing`, `irreducible`, `aggregation` |
"""
