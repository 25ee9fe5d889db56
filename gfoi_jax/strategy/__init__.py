"""The strategy: which phase comes next, what a round is, and the verdict on the answer."""
