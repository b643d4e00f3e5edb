"""Turning a model's formulas into a Bellman operator, by planning the maximum in steps.

Trying every action at every state is always right, and often far too slow. A plan does the same
work in a few *steps*, each over only the variables that it needs. Every rule below is one case of
this: a maximum passes over whatever does not depend on its variable.

1. Split the model into *branches*, such as "keep" and "adjust", each with simpler formulas than the
   whole (`branches`, `inaction`).
2. First maximise over the actions whose payoff does not interact with the state, such as a share
   held in stocks (`candidates`). If all the actions are like that, one best move serves all states.
3. Search the remaining actions monotonically, if need be after sorting the states by cash and the
   actions by cost (`monotonicity`, `monotone_search`).
4. Add the terms that no action affects, and compare the branches, last of all (`plan`).
5. Make only once whatever does not change with the date (`reuse`).

A rule is used only where its conditions are proved, so a plan gives the same answer as a full
search. Start reading at `plan.py`.
"""
