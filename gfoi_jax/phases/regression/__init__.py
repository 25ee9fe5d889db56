"""Regression: the search for the least mean of a noisy objective, once noise has drowned the ranks.

This is response surface methodology (Box and Wilson, 1951). Each *stage* draws a design of points
about the centre, fits a quadratic to the last several designs, and moves the centre to its minimum.
The design stays as wide as a quadratic describes the loss, because the wider it is, the less the
noise moves that minimum. Once the slope is lost in the noise, each stage repeats its design more
often than the last. On a quadratic the regret then falls like 1/n.

    region.py    where the designs are drawn, and how that region changes
    stage.py     the fit at the end of a stage: its step, and the errors of what it shows
    trust.py     the ratio test of the last step, and the region's next width and shape
    evidence.py  whether the fit shows the centre to be a minimum
    phase.py     the phase, which puts these together
"""
