"""`Problem`: the options that `Search`, `solve` and `minimize` share, checked, as one value."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.adaptive import AdaptiveGaussian, is_adaptive_gaussian
from gfoi_jax.space import labels
from gfoi_jax.space.bounds import Limits, in_order, readings
from gfoi_jax.space.kinds import Flags, VariableTypes
from gfoi_jax.step.objective import Objective, as_tuple
from gfoi_jax.step.scipy_constraints import as_function
from gfoi_jax.step.stepper import Stepper


class Domain(NamedTuple):
    """The options that say what a point may be."""

    bounds: tuple[Limits, ...] | None
    integrality: Flags | None
    log_scale: Flags | None

    def checked(self) -> "Domain":
        flags = (Flags.of(name, labels.kept(getattr(self, name))) for name in VariableTypes._fields)
        return Domain(readings(self.bounds) or None, *flags)


class Problem(NamedTuple):
    """What to minimise, over which domain, and how to step."""

    objective: Objective
    domain: Domain
    stepper: Stepper

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        """Take from `options` those of `Search`, unchecked. It may hold others too."""

        def built(part: Any) -> Any:
            names = (field.name for field in dataclasses.fields(part))
            return part(**{name: options[name] for name in names if name in options})

        domain = Domain(*(options.get(name) for name in Domain._fields))
        return cls(built(Objective), domain, built(Stepper))

    @classmethod
    def of_call(cls, options: Mapping[str, Any]) -> Self:
        """From the fields of an `Options`, which has `sigma` too."""
        family, sigma = options["family"], options["sigma"]
        if family is not None and sigma is not None:
            raise ValueError(
                "sigma belongs to the default family. Pass it, or family, but not both."
            )
        if family is None:
            family = AdaptiveGaussian(labels.ordered("sigma", sigma, options.get("x0")))
        # The default family averages noise by regression, over as many steps as that takes.
        own = {"min_noisy_samples": 0} if is_adaptive_gaussian(family) else {}
        return cls.of({**options, "family": family, **own}).checked()

    def checked(self) -> Self:
        """The same, tidied, or an error that names the bad option."""
        objective, stepper = self.objective, self.stepper.checked()
        checks.function("fun", objective.fun, or_none=True)
        checks.function("equalities", objective.equalities, or_none=True)
        if stepper.shares_keys and objective.fun is not None:
            _check_takes_key(objective.fun, len(as_tuple(objective.args)))
        tolerance = checks.positive("equality_tol", objective.equality_tol)
        if checks.is_traced(tolerance) or np.ndim(tolerance):
            raise ValueError("equality_tol must be one plain number. Scale the equalities instead.")
        objective = objective._replace(
            args=as_tuple(objective.args),
            noisy=stepper.shares_keys,
            constraints=as_function(objective.constraints, stepper.vectorized),
            equality_tol=float(tolerance),
        )
        return type(self)(objective, self.domain.checked(), stepper)

    def prepare(self, x0: PyTree) -> PyTree:
        """The start that `Stepper.init` takes. Options that are Series follow `x0`'s labels."""
        family, (bounds, *flags) = self.stepper.family, self.domain
        start = family.prepare_within(x0, in_order(bounds, x0)) if bounds else family.prepare(x0)
        given = VariableTypes.of(*flags)._asdict().items()
        types = VariableTypes(*(labels.ordered(name, own, x0) for name, own in given))
        return start if types.is_empty else family.with_kinds(start, types)


def _check_takes_key(fun: Any, num_args: int) -> None:
    try:
        signature = inspect.signature(fun, follow_wrapped=False)
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return
    try:
        signature.bind(*range(2 + num_args))
    except TypeError:
        raise TypeError(
            f"noisy=True calls fun(x, key, *args) with {num_args} args, but fun takes {signature}. "
            'If fun draws its own random numbers, pass noisy="independent" to minimize.'
        ) from None
