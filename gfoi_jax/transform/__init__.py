"""The optax transformations, whose gradient is the smoothed ∇l_γ of a loss that has none.

Each function imports optax when it is called, which spares `minimize` the wait.
"""

from gfoi_jax.transform.adam import smoothed_adam
from gfoi_jax.transform.gradient import optimizer, smoothed_gradient
from gfoi_jax.transform.states import SmoothedGradientState

# Released pickles look for the state here.
__all__ = ["SmoothedGradientState", "optimizer", "smoothed_adam", "smoothed_gradient"]
