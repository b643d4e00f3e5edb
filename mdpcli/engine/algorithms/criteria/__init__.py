"""What is maximised: for each criterion, how its error is bounded and its policies are evaluated.

`discounted.Criterion` is the base class, and lists all that an algorithm may ask of one.
"""
