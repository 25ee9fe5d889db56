"""The `surrogate` option: whether a search gets the model."""

from gfoi_jax.core import checks
from gfoi_jax.families.adaptive import AdaptiveGaussian
from gfoi_jax.families.covariance import Full
from gfoi_jax.step.state import State
from gfoi_jax.step.stepper import Stepper

# A fit's time grows as d⁶, and up to here it is about a millisecond an evaluation.
MAX_AUTO = 30
MAX_SIZE = 200
_MIN_SAMPLES = 4


def has_model(surrogate: bool | None, stepper: Stepper, like: State, is_python: bool) -> bool:
    """`like` is a state, which may be abstract."""
    checks.one_of("surrogate", surrogate, (None, True, False))
    obstacle = _obstacle(stepper, like)
    if surrogate and obstacle:
        raise ValueError(f"surrogate=True {obstacle}. Change that, or leave surrogate out.")
    if surrogate is not None:
        return bool(surrogate)
    is_wanted = is_python and not stepper.noisy and stepper.variates(like).size <= MAX_AUTO
    return is_wanted and obstacle is None


def _obstacle(stepper: Stepper, like: State) -> str | None:
    if type(stepper.family) is not AdaptiveGaussian:
        return f"needs family=AdaptiveGaussian, and this is a {type(stepper.family).__name__}"
    if (size := stepper.variates(like).size) > MAX_SIZE:
        return f"serves up to {MAX_SIZE} coordinates, and x0 has {size:,}"
    if not isinstance(like.params.factor, Full):
        return (
            f"needs a full covariance, and this one is {type(like.params.factor).__name__.lower()}"
        )
    if (count := stepper.batch_size(like)) < _MIN_SAMPLES:
        return f"needs num_samples of {_MIN_SAMPLES} or more to judge the model by, not {count}"
    return None
