"""Evaluate a loss at W + A·Bᵀ without forming that matrix, by walking the loss's jaxpr.

The idea is EGGROLL's (Sarkar et al., 2025): x·(W + A·Bᵀ) = x·W + (x·A)·Bᵀ. Under `vmap`, the first
term is one product that all candidates share, and the second costs next to nothing.
"""
