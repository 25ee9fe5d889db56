"""The smoothed loss l_γ(θ) = −log E[exp(−l(X))] and its gradient, for X near θ with variance γ.

l_γ is differentiable even where l jumps, and tends to l as γ falls. With Gaussian X, its gradient
is (θ − Σ w_i X_i)/γ: the move that a step of `Search` would make, over −γ. So an estimate is one
step of `Search`, with a family that reports its move and does not make it.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import checks, devices, strictness
from gfoi_jax.core.pytree import Node, PyTree, release, static
from gfoi_jax.smoothing.auxiliary import Average
from gfoi_jax.smoothing.calls import BoundLoss, Call, check_group_over
from gfoi_jax.smoothing.groups import Groups
from gfoi_jax.smoothing.kernels import GaussianKernel, Noise
from gfoi_jax.smoothing.leaves import Leaves
from gfoi_jax.smoothing.low_rank.loss import TracedLoss
from gfoi_jax.step.objective import called_as_users
from gfoi_jax.step.stepper import Stepper
from gfoi_jax.step.sweep import Chunk
from gfoi_jax.trials.evaluation import Evaluations

# With several groups, up to this many get a reference. References come in pairs.
_MAX_REFERENCES = 4


class Estimate(Node):
    """What one step found.

    Attributes:
        value: The estimate of l_γ.
        grad: The estimate of ∇l_γ, for each free leaf, in floats of at least 32 bits.
        aux: What the loss returned besides its value, merged over the candidates.
        values: Each candidate's loss.
        info: The step's `Info`. Its values are those that the tilt saw: see `Groups.merit`.
        agreement: See `GaussianKernel`.
    """

    value: Any
    grad: list[Any]
    aux: PyTree
    values: Any
    info: Any
    agreement: Any
    groups: Groups = static()


class _Loss(Node):
    """`function(x, *args)` gives a candidate's value, and an `aux` with these shapes."""

    args: tuple[Any, ...]
    function: Callable[..., Any] = static()
    aux_like: PyTree = static()


@dataclasses.dataclass(frozen=True)
class Estimator:
    """The options that say how to estimate.

    Attributes:
        stepper: How to step. Its family is a kernel.
        rank: That of the matrices' perturbations, or None for full rank.
        group_over: The loss's keyword arguments that have a slice for each group.
        has_aux: Whether the loss returns `(value, aux)`.
        has_references: Whether some candidates are not perturbed.
    """

    stepper: Stepper
    rank: int | None
    group_over: tuple[str, ...]
    has_aux: bool
    has_references: bool

    @classmethod
    def of(
        cls,
        kernel: GaussianKernel,
        rank: int | None,
        group_over: str | Iterable[str],
        has_aux: bool,
        has_references: bool = False,
        **options: Any,
    ) -> Self:
        """Check the user's options. Those not named here are the `Stepper`'s."""
        stepper, names = Stepper(kernel, **options).checked(), check_group_over(group_over)
        checks.one_of("has_aux", has_aux, (True, False))
        if stepper.sampler == "quadrature" and (names or has_references):
            raise ValueError(
                "sampler='quadrature' needs one loss at all of its nodes, so it serves neither "
                "group_over nor smoothed_adam. Use sampler='sobol' or 'mc'."
            )
        if names and (not stepper.antithetic or (stepper.num_samples or 0) % 2):
            raise ValueError(
                "group_over shares out mirrored pairs, so it needs antithetic=True and an even "
                "num_samples."
            )
        rank = None if rank is None else checks.integer("rank", rank, minimum=1)
        return cls(stepper, rank, names, has_aux, has_references)

    @strictness.exempt
    def __call__(
        self,
        call: Call,
        leaves: Leaves,
        gamma: jax.Array | list[jax.Array],
        key: jax.Array,
        **state_fields: jax.Array,
    ) -> Estimate:
        """Take one step.

        Args:
            call: The loss and its other arguments.
            leaves: The parameters.
            gamma: One variance, or one for each free leaf.
            key: The step's key.
            state_fields: The `count` and `scale` of the step's `State`, as earlier steps left them.
        """
        if not leaves.free:
            raise ValueError(
                "params has nothing to perturb: it needs a float leaf that mask keeps."
            )
        free, bound = leaves.free, BoundLoss(call, leaves, self.group_over, self.has_aux)
        traced, loss = None, _Loss((bound.data,), bound, None)
        # A loss that says where its arrays lie must be traced in the user's own mesh.
        if self.rank or self.has_aux or devices.is_explicit((free, bound.data)):
            x = [*free, jnp.zeros((), np.int32)]
            traced = TracedLoss(bound, x, bound.data)
            loss = _Loss((x, traced.data), traced, traced.returned[1])
        factors = traced.factors(x, self.rank) if traced and self.rank else [None] * len(free)
        noises = tuple(map(Noise, factors, map(devices.is_on_mesh, free)))
        stepper = self._stepper(free, bound.num_groups, gamma=gamma, noises=noises)
        like = stepper.abstract_state(free)
        if traced and stepper.chunk_size is None:
            stepper = stepper._replace(chunk_size=_chunk_size(stepper.variates(like).size, traced))

        # `fun` is a new closure each time. Outside `jit`, running it as it is beats compiling it.
        # Chunks and meshes are the exception: only a compiled step never makes the whole batch.
        # The `partial` is a new function, so that `jit`'s cache does not keep the closure alive.
        is_spread = stepper.mesh is not None or devices.is_on_mesh((free, bound.data))
        is_split = is_spread or stepper.held_size(like) < stepper.batch_size(like)
        step = jax.jit(functools.partial(_placed)) if is_split else _placed
        found = step(stepper, free, state_fields, key, loss)
        if traced:
            traced.warn(leaves.names, free)
        return found._replace(aux=release(found.aux))

    def _stepper(self, free: list[jax.Array], num_groups: int, **fields: Any) -> Stepper:
        """The stepper for these leaves, with its candidates split into groups."""
        kernel = self.stepper.family._replace(**fields)
        stepper = self.stepper._replace(family=kernel)
        size = stepper.batch_size(stepper.abstract_state(free))
        if self.group_over and size < 2 * num_groups:
            raise ValueError(
                f"group_over has {num_groups} groups, and each needs a mirrored pair, but "
                f"num_samples={size}. Pass num_samples={2 * num_groups} or more, or fewer groups."
            )
        if not self.has_references:
            return stepper._replace(family=kernel._replace(groups=Groups(size, num_groups)))
        # References take the place of other candidates, unless the groups need them all.
        num_references = 2 if num_groups < _MAX_REFERENCES else _MAX_REFERENCES
        groups = Groups(
            max(size // 2 * 2 - num_references, 2 * num_groups), num_groups, num_references
        )
        return stepper._replace(
            family=kernel._replace(groups=groups), num_samples=len(groups.index)
        )


def _chunk_size(num_variates: int, loss: TracedLoss) -> int:
    """At low rank a candidate's activations can far outnumber its random numbers. So a device's
    larger memory gives larger chunks than a CPU's only as far as the activations fit too."""
    held = num_variates + loss.num_formed
    with_activations = devices.max_numbers_held() // (held + loss.largest_activation)
    return max(2, devices.MAX_HELD_ON_CPU // held, with_activations)


def _placed(stepper: Stepper, free: list[jax.Array], *inputs: Any) -> Estimate:
    """The step, with each leaf's estimate sharded as the leaf is."""
    if stepper.mesh is None:
        specs, whole = [jax.typeof(leaf).sharding.spec for leaf in free], jax.P()
        out = Estimate(whole, specs, whole, whole, whole, whole, _groups(stepper))
        found = devices.placed_by_compiler(_step, stepper, free, *inputs, out=out)
    else:
        found = devices.on_each(stepper.mesh, _step, stepper, free, *inputs)
    like = functools.partial(devices.sharded_like, always=found.info.num_invalid >= 0)
    return found._replace(grad=list(map(like, found.grad, free)))


def _step(
    stepper: Stepper, free: list[jax.Array], state_fields: Any, key: jax.Array, loss: _Loss
) -> Estimate:
    """Ask, evaluate and tell, with a batch for each group, and with the `aux` merged."""
    state, groups = stepper.init(free)._replace(**state_fields), _groups(stepper)
    batch = stepper.ask(state, key)

    def evaluate(chunk: Chunk) -> tuple[Average, jax.Array]:
        def one(x: list[Any], group: jax.Array) -> Any:
            return called_as_users(loss.function, [*x, group], loss.args)

        values, aux = jax.vmap(one)(chunk.x, chunk.share(jnp.asarray(groups.index)))
        return Average.of(aux, values < jnp.inf), values

    empty = Average.empty(loss.aux_like)
    average, values = stepper.fold(state, batch, evaluate, Average.followed_by, empty)
    state, info = stepper.tell(state, batch, Evaluations(groups.merit(values), None))
    found = state.params
    value = found.value if groups.count == 1 else groups.smoothed_value(values, info.scale)
    aux = average.result(loss.aux_like)
    return Estimate(value, found.grad, aux, values, info, found.agreement, groups)


def _groups(stepper: Stepper) -> Groups:
    assert isinstance(stepper.family, GaussianKernel)
    return stepper.family.groups
