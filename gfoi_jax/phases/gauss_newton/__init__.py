"""A fit's slopes, and what follows from them: the smoothed Gauss-Newton step and the error bars.

phase.py    when the slopes are measured, and what is passed on
descent.py  the iteration: where the next pass goes, and when its centre is a minimum
step.py     the damped step, within the bounds
slopes.py   the differences, their errors, and the steps that make those least
passes.py   the points of a pass, and the limits on their steps
"""
