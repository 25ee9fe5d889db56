"""Several objectives. This folder alone knows about vectors of values.

`pareto.py` checks a call, and gives a *ledger* to the `Portfolio`. The ledger has the objective
called, and keeps every point that no other dominates. The portfolio decides where to evaluate.
"""
