import numpy as np
import pytest
from slycot import ab13md

from gateway.tuning.robust import mu


def random_matrices(rng, count, size, rank):
    left, right = rng.normal(size=(2, count, size, rank, 2)) @ [1, 1j]
    return left @ right.transpose(0, 2, 1)


@pytest.mark.parametrize(("size", "reals", "count"), [(3, 0, 20), (3, 2, 30), (4, 4, 30), (9, 6, 6), (18, 12, 2)])
@pytest.mark.parametrize("full_rank", [True, False])
def test_bound_matches_slycot_in_any_units(size, reals, count, full_rank):
    rng = np.random.default_rng(size)
    matrices, real = random_matrices(rng, count, size, size if full_rank else 2), np.arange(size) < reals
    expected = [ab13md(matrix, np.ones(size, int), np.where(real, 1, 2))[0] for matrix in matrices]
    units = 10 ** rng.uniform(-6, 6, size)
    assert mu.sweep(matrices * units[:, None] / units, real) == pytest.approx(expected, rel=0.02, abs=1e-3)


def test_no_perturbation_within_the_bound_makes_a_matrix_of_the_hull_singular():
    rng = np.random.default_rng(1)
    hull, real = rng.normal(size=(3, 4, 4)), np.ones(4, bool)
    bound = mu.upper_bound(hull, real).value
    mixes = np.tensordot(rng.dirichlet([0.2] * 3, 2000), hull, 1)
    assert np.linalg.det(np.eye(4) - mixes * rng.choice([-1, 1], (2000, 1, 4)) / bound).min() > 0


def test_a_real_block_sees_the_crossing_between_two_frequencies():
    ends = np.array([[[2 + 1j]], [[2 - 1j]]])
    assert mu.sweep(ends, [True]).max() < 0.01
    assert mu.upper_bound(ends, [True]).value >= 2


def test_early_exit_still_gives_a_bound():
    hull, real = random_matrices(np.random.default_rng(2), 1, 6, 6), np.arange(6) < 5
    least = mu.upper_bound(hull, real, tolerance=1e-6).value
    assert least < mu.upper_bound(hull, real, enough=1.2 * least).value <= 1.2 * least
    assert least < mu.upper_bound(hull, real, hopeless=least / 2).value


def test_a_start_cannot_put_g_on_a_complex_block():
    start = mu.Bound(0.0, np.ones(1), np.array([10.0]))
    assert mu.upper_bound(np.array([[[1j]]]), [False], start).value == pytest.approx(1)


def test_triangular_and_zero_matrices():
    matrices = np.array([[[1, 0, 0], [1e6, 2j, 0], [5, 1e6, 0.5]], np.zeros((3, 3))])
    assert mu.sweep(matrices, [False] * 3) == pytest.approx([2, 0], rel=0.01)


def test_a_matrix_that_is_not_finite_is_refused():
    with pytest.raises(ValueError, match="finite"):
        mu.upper_bound(np.array([[[np.nan]]]), [True])
