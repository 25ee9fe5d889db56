"""The trust region, which solves a smooth problem by a model of all that the objective returns.

Each step goes to the minimum of quadratics through the nearby evaluations, within a region whose
radius the ratio test sets. When the model promises no more, probes test the answer. If the model
fails instead, as at a kink, a jump or noise, the evolution takes over from the best point.

    phase.py         when it runs, and what it passes on
    descent.py       the iteration: which point comes next, and what each one has shown
    region.py        the ellipsoid, and the evaluations that are kept
    local_model.py   the quadratics, their step, the merit, and which gains are negligible
    confirmation.py  the probes about an answer
    neighbours.py    a second phase, which runs a descent from each neighbouring integer
"""
