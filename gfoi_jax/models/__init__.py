"""A quadratic surrogate of the objective, and the controller that decides how far to trust it.

Everything here works on one search, in NumPy or in JAX, and never calls the objective.
"""
