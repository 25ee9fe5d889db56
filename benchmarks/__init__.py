"""One script a question. Run each from the project's root: `python -m benchmarks.step_speed`."""
