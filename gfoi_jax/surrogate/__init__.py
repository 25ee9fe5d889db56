"""A quadratic model of the loss, which guides an adaptive search between its evaluations.

All of it works on one search, in JAX or in NumPy. A Python objective's model runs in NumPy, so it
compiles nothing.
"""
