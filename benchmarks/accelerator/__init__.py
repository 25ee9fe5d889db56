"""Measure JAX's default device beside evosax and Optimistix, when time on it is scarce.

A *part* is a module with `cells(quick)`, which lists what to measure, and `tables(records)`, which
lays the measurements out for the manual. `runner.py` measures a cell, and gives its *record*.
"""
