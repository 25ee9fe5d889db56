"""Drive one phase by hand, in NumPy, with no `minimize` around it."""

import jax
import numpy as np

from gfoi_jax.phases.status import Outcome
from gfoi_jax.run.options.options import Options
from gfoi_jax.run.options.rounds import strategy_of
from gfoi_jax.strategy import streams, transitions
from gfoi_jax.strategy.strategy import Strategy
from gfoi_jax.trials.evaluation import Evaluations


class Driver:
    """One search, whose phases the test runs one at a time. Use it with the fixture `x64`."""

    def __init__(self, fun, x0, surrogate=False, **options):
        options = Options(x0=x0, surrogate=surrogate, **options)
        with options.searching():
            setup = strategy_of(options, 0, None).setup
            self.strategy = Strategy(setup._replace(looks_for_noise=False))
            self.search = self.strategy.init(options.first_start, None)
        self.fun, self.points, self.cycle = fun, [], np.uint32(0)

    def evaluated(self, x):
        self.points += list(x)
        return Evaluations(np.array([self.fun(point) for point in x], float), x=x)

    @np.errstate(all="ignore")
    def is_due(self, name):
        number = self.strategy.next_number(self.search)
        return number != transitions.END and transitions.PHASES[number].name == name

    @np.errstate(all="ignore")
    def run(self, name):
        """Run a phase to its end, and give its own last state."""
        batches, self.cycle = self.strategy.batches(name), self.cycle + np.uint32(1)
        key = streams.phase_key(np.array([1, 2], np.uint32), "threefry2x32", self.cycle)
        self.search, step = batches.begin(self.search), 0
        while not batches.is_done(self.search):
            batch = batches.ask(self.search, streams.context(key, step))
            evaluations = self.evaluated(batch.points())
            recorded = self.strategy.record(self.search, evaluations)
            self.search, _ = batches.tell(recorded, batch, evaluations)
            step += 1
        own, self.search = self.search.progress.own, batches.finish(self.search)
        return own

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
            outcome=np.int32(Outcome.AT_REST),
        )
