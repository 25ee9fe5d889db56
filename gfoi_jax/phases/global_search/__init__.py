"""The phases that look over the whole of a box, for a Python objective. They are NumPy alone.

Both read the `Survey` of all rounds' evaluations, whose points lie in the unit cube of `cube.py`.
Either one opens a round, and then hands over to the trust region or to the evolution.

- On a small budget, `bayesian.py` asks for the points that `proposer.py` expects most of, until a
  local phase promises more.
- On a larger budget, `multistart.py` evaluates a few scattered points before each later round, and
  starts the round at a good one that lies far from every better point and every known minimum.

`candidates.py` draws the vectors that both choose from.
"""
