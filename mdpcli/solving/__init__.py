"""Running an algorithm on a problem: once, at one trial point after another, or against a clock."""
