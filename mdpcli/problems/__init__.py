"""From a config to a problem that is checked, fits in memory, and is ready to solve."""
