"""The problems and data that the benchmarks share. Nothing here runs an optimiser of ours."""
