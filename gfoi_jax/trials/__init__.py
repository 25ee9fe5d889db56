"""Real evaluations: what the objective returns, and the archive that picks the answer from them."""
