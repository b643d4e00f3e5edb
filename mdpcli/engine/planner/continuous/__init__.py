"""The step of a plan that maximises over continuous actions.

A continuous action *moves* if it affects the next state. It then has a grid, between whose points
the future is linear. Any other continuous action is *static*, and is optimised within the period.
Each branch of a model may have one moving action, and any number of static ones.

1. `constraints` reads what limits the amounts, from `feasible` and from the reward's own domain.
2. `objective` compiles the reward with its derivatives, which `edges` keeps finite.
3. `newton` finds the maximum of a concave objective, one action inside another.
4. `lines` adds the future, which need not be concave.
5. `step` does that for one branch, and `operator` compares the branches.

`euler` serves the endogenous grid method from the same parts, and refuses what `jumps` finds.
Start reading at `operator.py`.
"""
