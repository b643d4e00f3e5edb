"""The criteria, which say what is maximised, such as the discounted sum or the average of rewards.

Each criterion knows how to bound the error of a solve, and how to evaluate a policy.
`discounted.Criterion` is the base class, and lists every method that an algorithm may call.
"""
