"""Moré and Wild's 53 sums of squares, from optimagic, as published and in other units."""

import dataclasses
import functools

import numpy as np

from benchmarks.problems.least_squares import Problem


@functools.cache
def problems():
    import optimagic  # It takes a second to import.

    found = optimagic.get_benchmark_problems("more_wild").items()
    every = [
        Problem(name, p["noise_free_fun"], p["inputs"]["params"] * 1.0, p["solution"]["value"])
        for name, p in found
    ]
    return [problem for problem in every if len(problem.start) <= 12]


def in_other_units(problem, rng):
    units = np.where(problem.start == 0, 1, 10.0 ** rng.integers(-12, 13, len(problem.start)))
    return dataclasses.replace(problem, units=units, factor=10.0 ** rng.integers(-30, 31))
