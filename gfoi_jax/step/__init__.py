"""The step (ask, evaluate, tell), the loop, and `Search`."""
