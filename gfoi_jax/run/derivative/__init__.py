"""The derivative of `solve`'s answer. `docs/method.md` has the method.

`rule.py` is what JAX calls, and reads from the top down. `variables.py` makes a vector of the real
coordinates. `active_set.py` finds the constraints and kinks on which the answer lies, `newton.py`
checks that it is a strict minimum there, and `jacobians.py` differentiates those conditions.
"""
