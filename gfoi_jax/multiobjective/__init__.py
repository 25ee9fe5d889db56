"""Several objectives. This folder alone knows about vectors of values.

`pareto.py` checks a call, and gives an *evaluator* to the `Portfolio`. The evaluator calls the
objective, and keeps every point that no other dominates. The portfolio decides where to evaluate.
"""
