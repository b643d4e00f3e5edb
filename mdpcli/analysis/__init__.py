"""What is done with a problem: solve, simulate, evaluate a policy, time the algorithms."""
