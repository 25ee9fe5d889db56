"""`Problem`: the options that `Search`, `solve` and `minimize` share, checked, as one value."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.adaptive import AdaptiveGaussian
from gfoi_jax.space.bounds import Limits, readings
from gfoi_jax.step.objective import Objective, as_tuple
from gfoi_jax.step.stepper import Stepper


class Problem(NamedTuple):
    """What to minimise, within which bounds, and how to step."""

    objective: Objective
    bounds: tuple[Limits, ...] | None
    stepper: Stepper

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        """Take from `options` those of `Search`, unchecked. It may hold others too."""

        def built(part: Any) -> Any:
            names = (field.name for field in dataclasses.fields(part))
            return part(**{name: options[name] for name in names if name in options})

        return cls(built(Objective), options["bounds"], built(Stepper))

    @classmethod
    def of_call(cls, options: Mapping[str, Any]) -> Self:
        """From the arguments of `solve` or `minimize`, which need `fun` and take `sigma`."""
        checks.function("fun", options["fun"])
        family, sigma = options["family"], options["sigma"]
        if family is not None and sigma is not None:
            raise ValueError(
                "sigma belongs to the default family. Pass it, or family, but not both."
            )
        family = AdaptiveGaussian(sigma) if family is None else family
        return cls.of({**options, "family": family}).checked()

    def checked(self) -> Self:
        """The same, tidied, or an error that names the bad option."""
        checks.function("fun", self.objective.fun, or_none=True)
        checks.function("constraints", self.objective.constraints, or_none=True)
        return self._replace(
            objective=self.objective._replace(args=as_tuple(self.objective.args)),
            bounds=readings(self.bounds) or None,
            stepper=self.stepper.checked(),
        )

    def prepare(self, x0: PyTree) -> PyTree:
        """The start that `Stepper.init` takes."""
        if self.bounds is None:
            return self.stepper.family.prepare(x0)
        return self.stepper.family.prepare_within(x0, self.bounds)
