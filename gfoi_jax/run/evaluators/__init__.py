"""Calling the objective: in Python or compiled, and the choice between the two."""
