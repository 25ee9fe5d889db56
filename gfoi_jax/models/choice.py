"""Read the `surrogate` option, and decide whether a search gets a surrogate."""

from gfoi_jax.core import checks
from gfoi_jax.families.adaptive import is_adaptive_gaussian
from gfoi_jax.families.covariance import Full
from gfoi_jax.step.state import State
from gfoi_jax.step.stepper import Stepper

# A fit's time grows as d⁶. Up to this d it is about a millisecond for each evaluation.
MAX_AUTO = 30
# The default covariance is full up to here, and the surrogate needs a full one.
MAX_SIZE = 200
# One row goes to the surrogate's own candidate, and a rank correlation needs three more.
_MIN_SAMPLES = 4


def has_surrogate(option: bool | None, stepper: Stepper, like: State, is_python: bool) -> bool:
    """By default a small Python objective gets one, unless it takes a key, since values with
    different keys do not compare. `like` may be abstract."""
    checks.one_of("surrogate", option, (None, True, False))
    reason = obstacle(stepper, like)
    if option and reason:
        raise ValueError(f"surrogate=True {reason}. Change that, or leave surrogate out.")
    if option is not None:
        return option
    is_wanted = is_python and not stepper.shares_keys and stepper.variates(like).size <= MAX_AUTO
    return is_wanted and reason is None


def obstacle(stepper: Stepper, like: State) -> str | None:
    """Why this search cannot have a surrogate, as the rest of a sentence, or None if it can."""
    if not is_adaptive_gaussian(stepper.family):
        return f"needs family=AdaptiveGaussian, and this is a {type(stepper.family).__name__}"
    if (size := stepper.variates(like).size) > MAX_SIZE:
        return f"serves up to {MAX_SIZE} coordinates, and x0 has {size:,}"
    if not isinstance(factor := like.params.factor, Full):
        return f"needs a full covariance, and this one is {type(factor).__name__.lower()}"
    if (count := stepper.batch_size(like)) < _MIN_SAMPLES:
        return f"needs num_samples of {_MIN_SAMPLES} or more to judge the model by, not {count}"
    return None
