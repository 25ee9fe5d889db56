"""The smoothed loss and its gradient, as one step of a family that reports its move."""
