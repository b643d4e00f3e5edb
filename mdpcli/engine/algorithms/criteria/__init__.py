"""What is maximised: for each criterion, how its error is bounded and its policies evaluated."""
