"""The entry points `solve`, `minimize` and `Minimizer`, and all that they do on the host."""
