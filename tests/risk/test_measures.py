from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

from cvx_spqr import risk

LEVELS = [0, 0.1, 0.5, 0.7, 0.9, 0.95, 0.999, 1]


def by_sorting(losses, p, counts):
    """Quantile and superquantile in exact arithmetic, for whole-number weights."""
    ordered = np.sort(np.repeat(losses, counts))
    n, p = len(ordered), Fraction(str(p))
    rank = max(-(-p * n // 1) - 1, 0)
    level = Fraction(ordered[rank])
    excess = sum(Fraction(loss) - level for loss in ordered[rank:])
    return float(level), float(level + (excess / (n * (1 - p)) if p < 1 else 0))


def draw(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([1, 2, 10, 40, 700])
    losses = rng.standard_t(3, n).round(rng.choice([0, 1, 12]))
    counts = rng.integers(0, 4, n) if seed % 2 else np.ones(n, int)
    counts[0] = 1
    return losses, counts, counts if seed % 2 else None


@pytest.mark.parametrize("p", LEVELS)
def test_exact_measures_match_sorting(p):
    for seed in range(40):
        losses, counts, weights = draw(seed)
        level, mean = by_sorting(losses, p, counts)
        assert risk.quantile(losses, p, weights) == level
        assert risk.superquantile(losses, p, weights) == pytest.approx(mean, abs=1e-11)
        q = risk.tail_weights(losses, p, weights)
        assert q @ losses == pytest.approx(mean, abs=1e-11)
        assert q.sum() == pytest.approx(1, abs=1e-12)
        assert np.all(q >= 0)
        assert np.all(q * (1 - p) <= counts / counts.sum() + 1e-12)
        assert not q[counts == 0].any()


@pytest.mark.parametrize("weights", [None, np.ones(10)])
def test_a_tail_of_exactly_one_scenario(weights):
    losses = np.arange(10.0)
    assert risk.quantile(losses, 0.9, weights) == 8
    assert risk.tail_weights(losses, 0.9, weights).tolist() == [0] * 9 + [1]


def test_mu_may_be_an_array_of_one_number():
    assert risk.smoothed_superquantile([0, 9], 0.5, np.array([2.0])) == pytest.approx(8.5)


def test_ties_share_equally():
    assert risk.tail_weights([1, 2, 2, 3], 0.5) == pytest.approx([0, 0.25, 0.25, 0.5])


@pytest.mark.parametrize("p", LEVELS)
@pytest.mark.parametrize("mu", [0.05, 30])
def test_smoothed_weights_match_a_quadratic_program(p, mu):
    for seed in range(6):
        losses, counts, weights = draw(seed)
        centre = counts / counts.sum()
        q = cp.Variable(len(losses), bounds=[0, centre / (1 - p) if p < 1 else 1.0 * (counts > 0)])
        gain = q @ losses - mu / 2 * cp.sum_squares(q - centre)
        best = cp.Problem(cp.Maximize(gain), [cp.sum(q) == 1]).solve(solver="CLARABEL")
        assert risk.smoothed_superquantile(losses, p, mu, weights) == pytest.approx(best, abs=1e-6)
        q.value = np.clip(risk.smoothed_tail_weights(losses, p, mu, weights), *q.bounds)
        assert q.value.sum() == pytest.approx(1, abs=1e-10)
        assert gain.value == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("mu", [1e-200, 1e-12, 1e-3, 1e3, 1e15])
@pytest.mark.parametrize("p", [0, 0.9, 0.99995, 1])
def test_a_large_offset_changes_no_weight(p, mu):
    shifted = 1e9 + np.random.default_rng(0).standard_normal(5000)
    noise = shifted - 1e9
    q = risk.smoothed_tail_weights(shifted, p, mu)
    assert q.sum() == pytest.approx(1, abs=1e-10)
    assert q == pytest.approx(risk.smoothed_tail_weights(noise, p, mu), abs=1e-12)
    exact = risk.superquantile(noise, p)
    assert risk.superquantile(shifted, p) - 1e9 == pytest.approx(exact, abs=2e-7)
    assert exact - mu / 2 - 1e-9 <= risk.smoothed_superquantile(noise, p, mu) <= exact + 1e-9


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([1, 2], 95), ValueError, "p=0.95"),
        (([1, 2], "high"), TypeError, "one real number"),
        (([], 0.5), ValueError, "empty"),
        (([1, np.nan], 0.5), ValueError, "NaN at index 1"),
        (([1, None], 0.5), ValueError, "NaN at index 1"),
        ((np.ones((2, 2)), 0.5), ValueError, "one entry per scenario"),
        (([1j, 2], 0.5), TypeError, "complex"),
        ((np.ma.masked_equal([1, 2], 2), 0.5), ValueError, "masked entry at index 1"),
        (([1, 2], 0.5, [1]), ValueError, "1 entries for 2"),
        (([1, 2], 0.5, [1, -1]), ValueError, "non-negative"),
        (([1, 2], 0.5, [0, 0]), ValueError, "all zero"),
    ],
)
def test_bad_input_is_explained(arguments, error, message):
    with pytest.raises(error, match=message):
        risk.superquantile(*arguments)
