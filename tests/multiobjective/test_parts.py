import numpy as np
import pytest

from gfoi_jax.models.quadratic import Quadratic
from gfoi_jax.multiobjective import evaluations
from gfoi_jax.multiobjective.aims import Aim
from gfoi_jax.multiobjective.evaluations import FrontArchive, VectorEvaluations
from gfoi_jax.multiobjective.guides import MAX_GUIDES, Guides
from gfoi_jax.multiobjective.newton import common_descent
from gfoi_jax.multiobjective.portfolio import Shares
from gfoi_jax.multiobjective.variation import Mutation
from tests.multiobjective.problems import undominated


def evaluated(values):
    return VectorEvaluations.of(np.array(values, float), np.array(values, float), None)


def test_the_archive_agrees_with_brute_force_however_often_it_filters(monkeypatch):
    monkeypatch.setattr(evaluations, "_MIN_WAITING", 30)
    values, archive = np.random.default_rng(0).integers(12, size=(40, 10, 4)), FrontArchive()
    for part in values:
        archive.add(evaluated(part))
    assert sorted(archive.best().values.tolist()) == undominated(np.vstack(values)).tolist()


@pytest.mark.parametrize("count", [2, 3, 4, 5])
def test_an_aim_never_prefers_a_dominated_point(count):
    rng = np.random.default_rng(count)
    aim = Aim.at_random(Guides.of(evaluated(np.eye(count)), None), rng)
    aim = aim._replace(weights=rng.dirichlet(np.ones(count)), sharpness=(count - 1) ** -0.5)
    values = 10 * rng.normal(size=(500, count))
    worse = values + np.eye(count)[rng.integers(count, size=500)]
    assert (aim.merits(worse) > aim.merits(values)).all()


@pytest.mark.parametrize("count", [2, 3, 5])
def test_thinned_guides_keep_the_ends_and_cover_the_front(count):
    rng = np.random.default_rng(0)
    values = rng.dirichlet(np.ones(count), 5_000)
    guides, _ = Guides.of(evaluated(values[:9]), None).merged(evaluated(values[9:]), rng)
    assert MAX_GUIDES / 4 < guides.size <= MAX_GUIDES
    np.testing.assert_array_equal(guides.ideal, values.min(axis=0))
    distances = abs(values[::10, None] - guides.values).max(axis=2).min(axis=1)
    assert distances.max() < 3 * MAX_GUIDES ** (-1 / (count - 1))


def test_parents_come_from_beside_the_widest_gap_and_gains_go_to_what_fills_it():
    rng, first = np.random.default_rng(0), np.r_[np.linspace(0, 0.2, 50), np.linspace(0.8, 1, 50)]
    guides = Guides.of(evaluated(np.c_[first, 1 - first]), None)
    assert np.isin(guides.parents(200, rng), [49, 50]).mean() > 0.9
    _, gains = guides.merged(evaluated([[0.5, 0.5], [0.1, 0.9], [0.9, 0.9]]), rng)
    assert gains[0] == pytest.approx(0.3 * 0.3, rel=0.5)
    assert gains[0] > 1_000 * gains[1] > gains[2] == 0


def test_a_common_descent_lands_on_the_pareto_set_of_two_bowls():
    """For |x|² and |x − e₀|², that is the segment from 0 to e₀."""
    model = Quadratic(
        np.array([0, 1]), np.array([[0.0, 0], [-2, 0]]), 2 * np.stack([np.eye(2)] * 2)
    )
    starts = np.array([[0.3, 5], [4, 1], [-2, -2]])
    ends = starts + common_descent(model, starts, np.full((3, 1), 1e9))
    np.testing.assert_allclose(ends, [[0.3, 0], [1, 0], [0, 0]], atol=1e-6)


def test_a_mutation_repeats_the_length_of_a_move_that_gained():
    mutation, rng = Mutation(np.array([1.0, 10]), np.zeros(2, bool)), np.random.default_rng(0)
    mutation.learn(np.array([[0.5, 0], [3, 0], [2, 2]]), np.array([1.0, 0, 1]))
    guides = type("AtZero", (), {"vectors": np.zeros((1, 2))})
    moves = abs(mutation.repeat(guides, np.zeros(50, int), rng))
    np.testing.assert_allclose((moves / [1, 10]).sum(axis=1), 0.5, rtol=0.1)


def test_a_source_gets_its_least_share_and_the_rest_by_its_gains():
    shares = Shares([0.2, 0.1, 0.1])
    np.testing.assert_allclose(owed := shares.allot(100), [50, 25, 25])
    shares.settle(owed, np.array([0, 3, 1]))
    np.testing.assert_allclose(shares.allot(100), [20, 55, 25])
