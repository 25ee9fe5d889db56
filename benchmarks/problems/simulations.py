"""Four stochastic simulations of any size d. Each also has an exact formula for its mean."""

import numpy as np
import scipy.optimize
import scipy.stats

from benchmarks.problems.noisy import Problem


def _problem(mean, draw, start, width, bounds=None):
    limits = bounds and [bounds] * len(start)
    found = scipy.optimize.minimize(mean, start, method="L-BFGS-B", bounds=limits, tol=1e-14)
    return Problem(mean, draw, found.fun, start, width, bounds)


def queues(size, seed):
    """Choose the service rates of d M/M/1 queues, to balance the waits against the cost of staff.

    A call follows 200 customers through each queue by Lindley's recursion, from the steady state.
    """
    rng = np.random.default_rng([seed, size])
    arrivals, prices = rng.uniform(0.5, 1, size), rng.uniform(0.3, 1, size)

    def staff(rates):
        return np.mean(prices * rates) + 0.1 * np.mean(rates) ** 2

    def mean(rates):
        return staff(rates) + np.mean(arrivals / rates / (rates - arrivals))

    def draw(rates, rng):
        services, gaps = rng.standard_exponential((2, 200, size), np.float32)
        walk = np.cumsum(services / rates - gaps / arrivals, axis=0)
        first = (rng.random(size) < arrivals / rates) * rng.exponential(1 / (rates - arrivals))
        return staff(rates) + np.mean(walk - np.minimum(np.minimum.accumulate(walk), -first))

    return _problem(mean, draw, rng.uniform(3, 5, size), 1.0, (1.05, 8.0))


def epidemic(size, seed):
    """Choose how far each of d towns of 30 cuts its contacts, which is costly, against the share
    that falls ill. A call runs a Reed-Frost epidemic in each town, from two cases."""
    rng, people = np.random.default_rng([seed, size]), 30
    reproduction, prices = rng.uniform(1.5, 3, size), rng.uniform(0.3, 0.6, size)

    def escapes(cuts):
        """The chance that one case does not infect one person."""
        return np.exp(-reproduction * (1 - cuts) / people)

    def cost(cuts, spared):
        return np.mean(prices * cuts**2 + 1 - spared / people) + 0.2 * np.mean(cuts) ** 4

    def mean(cuts):
        # The chances of each number left healthy, as the cases take their turns one at a time.
        counts = np.arange(people + 1)
        turn = scipy.stats.binom.pmf(counts, counts[:, None], escapes(cuts)[:, None, None])
        chances, spared = np.tile(1.0 * (counts == people), (size, 1)), 0
        for done in range(1, people + 3):
            chances = (chances[:, None] @ turn)[:, 0]
            if (left := people + 2 - done) <= people:  # With this many left, no case remains.
                spared, chances[:, left] = spared + left * chances[:, left], 0
        return cost(cuts, spared)

    def draw(cuts, rng):
        healthy, cases, escape = np.full(size, people), np.full(size, 2), escapes(cuts)
        while cases.any():
            cases = rng.binomial(healthy, 1 - escape**cases)
            healthy = healthy - cases
        return cost(cuts, healthy)

    return _problem(mean, draw, rng.uniform(0.05, 0.35, size), 0.25, (0.0, 1.0))


def circuit(size, seed):
    """A variational circuit that turns each of d qubits about y, for an Ising chain in a
    transverse field. A call measures all qubits 100 times along z, and 100 times along x."""
    rng, shots = np.random.default_rng([seed, size]), 100
    couplings, fields = rng.uniform(0.2, 0.5, size - 1), rng.uniform(1, 1.5, size)

    def energy(pairs, along_z, along_x):
        return -(couplings @ pairs + 0.3 * along_z.sum() + fields @ along_x) / size

    def mean(angles):
        along_z = np.cos(angles)
        return energy(along_z[1:] * along_z[:-1], along_z, np.sin(angles))

    def draw(angles, rng):
        spins = 2.0 * (rng.random((shots, size)) < np.cos(angles / 2) ** 2) - 1
        along_x = 2 * rng.binomial(shots, (1 + np.sin(angles)) / 2) / shots - 1
        return energy((spins[:, 1:] * spins[:, :-1]).mean(axis=0), spins.mean(axis=0), along_x)

    return _problem(mean, draw, rng.uniform(-0.5, 2.5, size), 0.5)


def inventory(size, seed):
    """Choose the daily stock of d goods with log-normal demand. A shortage costs several times as
    much as a leftover, so a few days bring most of the cost. A call simulates 20 days."""
    rng, spread = np.random.default_rng([seed, size]), 0.5
    usual, penalties = rng.uniform(30, 100, size), rng.uniform(3, 9, size)
    expected = usual * np.exp(spread**2 / 2)

    def storage(stock):
        return np.mean(stock) ** 2 / 1_000

    def mean(stock):
        edge, above = np.log(stock / usual) / spread, scipy.stats.norm.sf
        short = expected * above(edge - spread) - stock * above(edge)
        return storage(stock) + np.mean(stock - expected + (1 + penalties) * short)

    def draw(stock, rng):
        left = stock - usual * rng.lognormal(0, spread, (20, size))
        return storage(stock) + np.mean(np.maximum(left, -penalties * left))

    return _problem(mean, draw, rng.uniform(20, 50, size), 30.0, (1.0, 400.0))


SIMULATIONS = {each.__name__: each for each in (queues, epidemic, circuit, inventory)}
