"""Are the defaults better or worse than at another commit? Run this before changing one.

It runs the same small seeded problems with two versions of `gfoi_jax`, the *old* and the *new*
side. By default those are HEAD and the working tree. The suites always come from the working tree.
Both sides run on this machine, because a search's path changes with rounding.

A run's *score* is the share of its targets that it has met, averaged over log-spaced budgets, so
higher is better. The interval is a bootstrap's, at 99%, for the mean of the paired differences.
Where a run stops by its own rules, the table also counts the successes, the false ones, and the
geometric mean of the evaluations.

The exit status is 1 if a suite is worse, or has more false successes. It is 2 if the comparison
could not be made.
"""
