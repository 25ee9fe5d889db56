"""`Sampler`: the face that Optuna sees. `mirror.py` holds the search behind it."""

import threading
import zlib
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.trial import FrozenTrial

from gfoi_jax.core import checks
from gfoi_jax.optuna import space
from gfoi_jax.optuna.mirror import Mirror


class Sampler(optuna.samplers.BaseSampler):
    """An Optuna sampler for one objective, which runs the search of `Minimizer` on a small budget.

    It reads all that it needs from the study. So a study can be resumed, or shared between
    processes, with a new sampler for each. A parameter is drawn at random the first time that any
    trial asks for it. Pruned trials count as failed, and the search avoids their like.

    Args:
        seed: Makes a study repeatable, if it runs one trial at a time. Processes that share a study
            may all have the same seed.

    Examples:
        >>> def objective(trial):
        ...     return (trial.suggest_float("x", -10, 10) - 2) ** 2
        >>> study = optuna.create_study(sampler=Sampler(seed=0))
        >>> study.optimize(objective, n_trials=30)
        >>> round(study.best_params["x"], 6)
        2.0
    """

    def __init__(self, *, seed: int | None = None) -> None:
        fresh = np.random.default_rng().integers(2**62)
        self._seed = int(fresh) if seed is None else checks.integer("seed", seed, 0)
        self._lock = threading.Lock()
        self._mirror: Mirror | None = None
        # The study that it serves, and the trials that it has served there.
        self._study_name = ""
        self._numbers: set[int] = set()

    def __getstate__(self) -> dict[str, Any]:
        """The search is rebuilt from the study, so a pickle holds nothing but the seed."""
        return {"seed": self._seed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Sampler.__init__(self, seed=state["seed"])

    def infer_relative_search_space(
        self, study: optuna.Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        if len(study.directions) > 1:
            raise ValueError(
                f"This study has {len(study.directions)} objectives, and gfoi_jax.optuna.Sampler "
                "takes one. Combine them, or make all but one into constraints."
            )
        return space.union(study.get_trials(deepcopy=False))

    def sample_relative(
        self, study: optuna.Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        with self._lock:
            trials, mirror = study.get_trials(deepcopy=False), self._mirror
            own = space.ParameterSpace(search_space)
            # An enqueued trial overrides a part of our point, so no search may wait for its value.
            is_enqueued = bool(trial.system_attrs.get("fixed_params"))
            # A search can end, as on level ground, while the study wants more trials.
            is_over = mirror is not None and mirror.has_ended and mirror.num_asked
            if mirror is None or is_enqueued or is_over or not mirror.covers(own, trials):
                sign = 1 if study.direction == optuna.study.StudyDirection.MINIMIZE else -1
                # The key depends on the trial's number, so that no two processes share one.
                mirror = Mirror(own, trials, sign, self._word(trial.number))
                self._mirror = self._mirror if is_enqueued else mirror
            mirror.update(trials)
            return mirror.ask(trial.number) or {}

    def sample_independent(
        self,
        study: optuna.Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """For a parameter that is new, or whose range in this trial leaves out our value."""
        with self._lock:
            offered = self._mirror.offered(trial.number) if self._mirror else {}
        if param_name in offered and not isinstance(param_distribution, CategoricalDistribution):
            return space.nearest(offered[param_name], param_distribution)
        seed = self._word(trial.number, zlib.crc32(param_name.encode()))
        random = optuna.samplers.RandomSampler(seed)
        return random.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: optuna.Study, trial: FrozenTrial) -> None:
        """Drop the mirror if the sampler has moved on to another study.

        A new study can have an old one's name, but then it uses a trial's number for a second time.
        """
        with self._lock:
            if study.study_name != self._study_name or trial.number in self._numbers:
                self._mirror, self._study_name, self._numbers = None, study.study_name, set()
            self._numbers.add(trial.number)

    def _word(self, *numbers: int) -> int:
        return int(np.random.default_rng([self._seed, *numbers]).integers(2**31))
