"""Finding the value of a user's policy, and its loss against the best one, for `mdp evaluate`."""
