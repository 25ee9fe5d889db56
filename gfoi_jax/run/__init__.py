"""Run a strategy on the host: `Minimizer`, `minimize`, workers and storage."""
