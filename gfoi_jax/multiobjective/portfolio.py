"""`Portfolio`: share the budget among the sources of new points, by the hypervolume that they gain.

No one source suits every problem, or every stage of one. So a run goes in *turns*, each a few
percent as long as the run so far. A source has a least share of each turn, and the rest goes to
the sources in proportion to their recent gains for each evaluation. All of them see every
evaluation, through the guides.

| Source | What it is good at |
|---|---|
| `Searches` | Getting to the front at all, on rough or ill-conditioned functions |
| `Descents` | The ends of a smooth front, and its constraints |
| `Newton` | The whole of a smooth front |
| The operators of `variation.py` | Filling the gaps, and variables that act on their own |
"""

from collections.abc import Iterator

import numpy as np

from gfoi_jax.multiobjective.descents import Descents, estimated_scales
from gfoi_jax.multiobjective.evaluations import VectorEvaluations
from gfoi_jax.multiobjective.guides import Guides
from gfoi_jax.multiobjective.ledger import Ledger
from gfoi_jax.multiobjective.newton import Newton
from gfoi_jax.multiobjective.searches import Searches
from gfoi_jax.multiobjective.variation import Mutation, Operator, add_difference, cross, interpolate

# A turn is this share of the run so far, and has at least this many evaluations.
_GROWTH, _MIN_TURN = 0.03, 6
# A compiled objective costs less than the host's work in a turn, so its run has about this many.
_COMPILED_TURNS = 32
# The least share of a turn that the searches get, and that each other source gets.
_SEARCHES_SHARE, _OTHER_SHARE = 0.22, 0.05
# After each of the first descents, the models spread its gain along the front in this many batches.
# Each has this many interpolations and Newton steps.
_NUM_SPREADS, _SPREAD = 4, np.array([1, 2])
# A run has stalled once it has asked for this many points for each that was new.
_MAX_ASKS_PER_CALL = 32
# Gains and costs fade by this factor in each turn.
_FADING = 0.8


class Shares:
    """What each source is owed. One that spends more than that sits out the next turns."""

    def __init__(self, least: list[float]) -> None:
        self._least = np.array(least)
        self._owed, self._gains, self._costs = np.zeros((3, len(least)))

    def allot(self, count: float) -> np.ndarray:
        """Share out a turn of this many evaluations, and give what each is now owed."""
        rates = self._gains / np.maximum(self._costs, 1)
        weights = rates if rates.any() else self._least
        rest = (1 - self._least.sum()) * weights / weights.sum()
        self._owed = self._owed + count * (self._least + rest)
        return self._owed

    def settle(self, spent: np.ndarray, gained: np.ndarray) -> None:
        self._owed = self._owed - spent
        self._gains, self._costs = _FADING * self._gains + gained, _FADING * self._costs + spent


class Portfolio:
    """It starts from `first`, of which at least one evaluation is valid."""

    def __init__(self, ledger: Ledger, first: VectorEvaluations, rng: np.random.Generator) -> None:
        self._ledger, self._variables, self._rng = ledger, ledger.variables, rng
        self._guides = Guides.of(first, self._variables)
        self._stds, probes = estimated_scales(ledger, self._guides)
        self._mutation = Mutation(self._stds, self._variables.is_integer)
        self._newton = None
        if ledger.options.has_surrogate:
            self._newton = Newton(self._stds, self._variables, len(self._guides.scale))
        # The points that have been asked for, with repeats.
        self._clock = 0
        self._take_in(VectorEvaluations.joined([first, *probes]))

    def turns(self) -> Iterator[None]:
        """Spend the budget, unless the run stalls, and yield after each turn."""
        ledger, mutation = self._ledger, self._mutation
        operators: list[Operator] = [
            interpolate,
            add_difference,
            cross,
            mutation.explore,
            mutation.repeat,
        ]
        sources: list[Searches | Descents] = []
        if self._newton is not None:
            operators.append(self._newton)
            sources.append(descents := Descents(ledger, self._stds, self._rng))
            for _ in range(1 + len(self._guides.scale)):
                self._take_in(descents.spend(descents.least_cost, self._guides))
                for _ in range(_NUM_SPREADS):
                    self._vary([interpolate, self._newton], _SPREAD * self._least_turn // _MIN_TURN)
                yield
        sources.insert(0, Searches(ledger, self._guides, self._stds, self._rng))
        shares = Shares([_SEARCHES_SHARE] + [_OTHER_SHARE] * (len(sources) + len(operators) - 1))
        while ledger.evals_left and not self._has_stalled:
            owed = shares.allot(max(self._least_turn, _GROWTH * self._clock))
            spent, gained, count = owed.astype(int).clip(0), np.zeros(len(owed)), len(sources)
            for n, source in enumerate(sources):
                if owed[n] >= source.least_cost:
                    gains = self._take_in(source.spend(owed[n], self._guides))
                    spent[n], gained[n] = max(len(gains), source.least_cost), gains.sum()
                else:
                    spent[n] = 0
            gained[count:] = self._vary(operators, spent[count:])
            # Later gains are smaller, and should not count for less.
            shares.settle(spent, self._clock * gained)
            yield

    @property
    def _has_stalled(self) -> bool:
        """Among integers, nearly all the points that are asked for may be known ones."""
        spent = self._ledger.max_evals - self._ledger.evals_left
        return self._clock > _MAX_ASKS_PER_CALL * (spent + _MAX_ASKS_PER_CALL)

    @property
    def _least_turn(self) -> int:
        ledger = self._ledger
        least = max(_MIN_TURN, ledger.options.num_samples or 0)
        if not (ledger.options.is_python or ledger.options.has_surrogate):
            least = max(least, ledger.max_evals // _COMPILED_TURNS)
        return least

    def _vary(self, operators: list[Operator], counts: np.ndarray) -> np.ndarray:
        """Evaluate each operator's points in one batch, and give the gain of each operator."""
        guides, rng, variables = self._guides, self._rng, self._variables
        if not counts.any():
            return np.zeros(len(counts))
        parents = guides.parents(counts.sum(), rng)
        each = zip(operators, np.split(parents, counts.cumsum()[:-1]), strict=True)
        x = np.vstack([operator(guides, own, rng) for operator, own in each if len(own)])
        x, old = np.clip(x, *variables.limits), guides.vectors[parents]
        if (is_wasted := (x == old).all(axis=1) | ~np.isfinite(x).all(axis=1)).any():
            x[is_wasted] = self._mutation.explore(guides, parents[is_wasted], rng)
        gains = self._take_in(self._ledger.evaluate(variables.rows(x)))
        self._mutation.learn((x - old)[: len(gains)], gains)
        return np.bincount(np.repeat(range(len(counts)), counts)[: len(gains)], gains, len(counts))

    def _take_in(self, new: VectorEvaluations) -> np.ndarray:
        """Merge evaluations into the guides, and give the gain of each."""
        if self._ledger.has_surplus and (stored := self._ledger.archive.best()):
            self._ledger.has_surplus, self._clock = False, self._ledger.nfev
            self._guides, _ = self._guides.merged(stored, self._rng)
        self._clock += new.size
        if self._newton:
            self._newton.learn(new)
        self._guides, gains = self._guides.merged(new, self._rng)
        return gains
