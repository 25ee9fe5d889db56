"""The loops of `minimize`, which take points to an evaluator and bring their values back."""
