"""A folder for each kind of question, and a script for each question.

Run a script from the project's root: `python -m benchmarks.speed.step_speed`. With `--save` its
tables go into `results/`, from which `tables` writes them into the manual. `scorecard` compares the
defaults of two commits, or a search with and without one of its phases.
"""
