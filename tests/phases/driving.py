"""Drive one phase by hand, in NumPy, with no `minimize` around it."""

import jax
import numpy as np

from gfoi_jax.step.problem import Problem
from gfoi_jax.strategy import streams
from gfoi_jax.strategy.goal import Goal
from gfoi_jax.strategy.strategy import Strategy
from gfoi_jax.trials.archive import Evaluated
from gfoi_jax.trials.evaluation import Outputs

DEFAULTS = dict.fromkeys(["family", "sigma", "target", "num_steps", "max_evals", "xtol", "ftol"])


class Driver:
    """One search, whose phases the test runs one at a time. Use it with the fixture `x64`."""

    def __init__(self, fun, x0, surrogate=False, **options):
        problem = Problem.of_call(DEFAULTS | options)
        stepper, start = problem.stepper._replace(on_host=True), problem.prepare(x0)
        goal = Goal.of(stepper, DEFAULTS | options)
        with np.errstate(all="ignore"):
            setup = goal.setup(stepper, stepper.init(start), "threefry2x32", False, surrogate)
            self.strategy = Strategy(setup)
            self.search = self.strategy.init(start, None)
        self.fun, self.points, self.cycle = fun, [], np.uint32(0)

    def evaluated(self, x):
        self.points += list(x)
        values = np.array([self.fun(point) for point in x], float)
        return Evaluated.of(x, Outputs(values), self.search.step.packing)

    def is_due(self, name):
        return bool(self.strategy.phase(name).is_due(self.search))

    @np.errstate(all="ignore")
    def run(self, name):
        """Run a phase to its end, and give its last `phase_state`."""
        phase, self.cycle = self.strategy.phase(name), self.cycle + np.uint32(1)
        key = streams.phase_key(np.array([1, 2], np.uint32), "threefry2x32", self.cycle)
        self.search, step = phase.init(self.search), 0
        while not phase.done(self.search):
            request = phase.ask(self.search, streams.randomness(key, step))
            evaluated = self.evaluated(request.points())
            self.search, _ = self.strategy.tell(phase, self.search, request, evaluated)
            step += 1
        state, self.search = self.search.phase_state, self.strategy.finish(phase, self.search)
        return state

    def settle_at(self, x):
        """Pretend that a local run has converged at `x`."""
        x, search = np.array(x, float), self.search
        with np.errstate(all="ignore"):
            params = self.strategy.setup.axes(search).restarted_at(
                x, 1e-13 * (1 + abs(x)), None, search.scales.first
            )
        search = self.strategy.record(search, self.evaluated(x[None]))
        self.search = search._replace(
            step=search.step._replace(params=jax.device_get(params)),
            termination=search.termination._replace(status=np.int32(0)),
            scales=search.scales._replace(is_known=np.True_),
        )
