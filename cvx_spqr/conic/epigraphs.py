"""Each function of a program as rows of a standard form, and its duals from their multipliers."""

from collections.abc import Callable

import numpy as np

from cvx_spqr.conic import measures  # noqa: F401 (it registers the risk measures)
from cvx_spqr.conic.affine import AffineRows
from cvx_spqr.conic.registry import (
    SQUARE,
    TINY,
    Epigraph,
    Weights,
    epigraph,
    has_epigraph,
    repeated,
    run_sums,
)
from cvx_spqr.conic.smooth import Smooth
from cvx_spqr.conic.standard_form import FormBuilder, Solution
from cvx_spqr.program import operators as ops
from cvx_spqr.program.functions.drawdown import RunningFall
from cvx_spqr.program.functions.dual_sets import Ball, Cone, Interval
from cvx_spqr.program.functions.linear import Product, Total
from cvx_spqr.program.functions.logarithms import NegativeEntropy, NegativeLog
from cvx_spqr.program.functions.powers import BarrierPower, Power
from cvx_spqr.program.functions.smooth import Exp, Huber, Logistic, LogSumExp, QuadraticForm
from cvx_spqr.remote import local

__all__ = ["epigraph", "has_epigraph"]


@epigraph.register
def _product(function: Product, form: FormBuilder, z: AffineRows, weights: Weights) -> Epigraph:
    if function.columns == 1:
        return Epigraph(form.product(local(function.data), z))
    return Epigraph(form.product(function.matrix(slice(0, function.output_size(z.size))), z))


@epigraph.register
def _total(function: Total, form: FormBuilder, z: AffineRows, weights: Weights) -> Epigraph:
    return Epigraph(run_sums(z, z.size, ops.full(function.row_weights, z.size)))


@epigraph.register
def _cone(function: Cone, form: FormBuilder, z: AffineRows, weights: Weights) -> Epigraph:
    # A row that no variable moves has no interior. Whether it holds is judged on the program.
    is_equality, is_inequality = z.varies & function.equality, z.varies & ~function.equality
    equalities, inequalities = (
        form.zero(z.where(is_equality)),
        form.at_most_zero(z.where(is_inequality)),
    )

    def dual(found: Solution) -> np.ndarray:
        multipliers = np.zeros(z.size)
        multipliers[is_equality] = found.equalities[equalities]
        multipliers[is_inequality] = found.inequalities[inequalities]
        return multipliers

    return Epigraph(AffineRows.constant(np.zeros(z.size)), dual)


class _Hinge:
    """New variables above both z and `low * z`."""

    def __init__(self, form: FormBuilder, z: AffineRows, low: float) -> None:
        guess, self._low = form.guess(z), low
        self.output = form.variables(np.maximum(guess, low * guess))
        self._rising = form.at_most_zero(z - self.output)
        self._falling = form.at_most_zero(z.scaled(low) - self.output if low else -self.output)

    def slope(self, found: Solution) -> np.ndarray:
        rising, falling = found.inequalities[self._rising], found.inequalities[self._falling]
        return (rising + self._low * falling) / np.maximum(rising + falling, TINY)


@epigraph.register
def _interval(function: Interval, form: FormBuilder, z: AffineRows, weights: Weights) -> Epigraph:
    varies, (values, slopes) = z.varies, function.exact(z.offset)
    hinge = _Hinge(form, z.where(varies), function.low)

    def dual(found: Solution) -> np.ndarray:
        result = slopes.copy()
        result[varies] = hinge.slope(found)
        return result

    fixed = AffineRows.constant(values * ~varies)
    return Epigraph(hinge.output.placed(np.flatnonzero(varies), z.size) + fixed, dual)


@epigraph.register
def _running_fall(
    function: RunningFall, form: FormBuilder, z: AffineRows, weights: Weights
) -> Epigraph:
    falls, days = form.variables(function.value(form.guess(z))), np.arange(z.size)
    later = days[days % function.length > 0]
    before = falls.under_entries(z.size, later, later - 1, np.ones(later.size))
    sloping, flat = form.at_most_zero(before - (z + falls)), form.at_most_zero(-falls)

    def dual(found: Solution) -> np.ndarray:
        carried = found.inequalities[sloping]
        return carried / np.maximum(carried + found.inequalities[flat], TINY)

    return Epigraph(falls, dual)


@epigraph.register
def _ball(function: Ball, form: FormBuilder, z: AffineRows, weights: Weights) -> Epigraph:
    if function.one_sided:
        inner = _interval(Interval(0.0), form, z, None)
        z = inner.output
    norms, size = form.variables(function.value(form.guess(z))), function.width + 1
    places = np.arange(norms.size * size).reshape(-1, size)
    rows = norms.placed(places[:, 0], places.size) + z.placed(places[:, 1:].ravel(), places.size)
    cones = form.in_cones(rows, size)

    def dual(found: Solution) -> np.ndarray:
        multipliers = found.cones[cones].reshape(-1, size)
        slopes = (-multipliers[:, 1:] / np.maximum(multipliers[:, :1], TINY)).ravel()
        return slopes * inner.dual(found) if function.one_sided and inner.dual else slopes

    return Epigraph(norms, dual)


def _inside(guess: np.ndarray) -> np.ndarray:
    """A guess that is safely positive."""
    typical = np.abs(guess).mean() or 1.0
    return np.where(guess > 1e-3 * typical, guess, typical)


@epigraph.register
def _even_power(function: Power, form: FormBuilder, z: AffineRows, weights: Weights) -> Epigraph:
    power = Smooth("power", function.exponent)
    if not (power.needs_positive or function.one_sided):
        return Epigraph(form.smooth(power, form.named(z), weights)[0])
    # The hinge takes the point at which the second derivative jumps or is infinite.
    hinge = _Hinge(form, z, 0.0 if function.one_sided else -1.0)
    output, slope = _on_positives(power, form, hinge.output, weights)
    return Epigraph(output, lambda found: hinge.slope(found) * slope(found))


def _on_positives(
    function: Smooth, form: FormBuilder, z: AffineRows, weights: Weights
) -> tuple[AffineRows, Callable[[Solution], np.ndarray]]:
    """The output and the slope, which the multipliers know better than the steep function does."""
    copy = form.variables(_inside(form.guess(z)))
    copying = form.zero(z - copy)
    output, term = form.smooth(function, copy, weights, form.at_most_zero(-copy))
    return output, lambda found: found.equalities[copying] / np.maximum(term.prices(found), TINY)


@epigraph.register
def _root(function: BarrierPower, form: FormBuilder, z: AffineRows, weights: Weights) -> Epigraph:
    return Epigraph(*_on_positives(Smooth("power", function.exponent), form, z, weights))


@epigraph.register
def _logarithm(
    function: NegativeLog | NegativeEntropy, form: FormBuilder, z: AffineRows, weights: Weights
) -> Epigraph:
    smooth = Smooth("log" if isinstance(function, NegativeLog) else "entropy")
    return Epigraph(*_on_positives(smooth, form, z, weights))


@epigraph.register
def _exponential(
    function: Exp | Logistic, form: FormBuilder, z: AffineRows, weights: Weights
) -> Epigraph:
    smooth = Smooth("exp" if isinstance(function, Exp) else "logistic")
    return Epigraph(form.smooth(smooth, form.named(z), weights)[0])


@epigraph.register
def _huber(function: Huber, form: FormBuilder, z: AffineRows, weights: Weights) -> Epigraph:
    """The least of `inner**2 + 2 * limit * |z - inner|`."""
    inner = form.variables(np.clip(form.guess(z), function.low, function.limit))
    beyond = _Hinge(form, z - inner, -1.0 if function.low else 0.0).output
    return Epigraph(form.smooth(SQUARE, inner, weights)[0] + beyond.scaled(2 * function.limit))


@epigraph.register
def _log_sum_exp(
    function: LogSumExp, form: FormBuilder, z: AffineRows, weights: Weights
) -> Epigraph:
    level = form.variables(function.value(form.guess(z)))
    lowered = form.named(z - repeated(level, np.arange(z.size) // function.width))
    shares = form.smooth(Smooth("exp"), lowered, None)[0]
    totals = run_sums(shares, function.width, np.ones(z.size))
    form.at_most_zero(totals - AffineRows.constant(np.ones(level.size)))
    return Epigraph(level)


@epigraph.register
def _quadratic(
    function: QuadraticForm, form: FormBuilder, z: AffineRows, weights: Weights
) -> Epigraph:
    if weights is not None and weights[0] > 0:
        rest = form.add_quadratic(float(weights[0]) * function.hessian, z)
        return Epigraph(rest.scaled(1 / float(weights[0])))
    # A cone would do too, but its multipliers have only half the digits of these.
    factors = form.named(form.product(_square_root(ops.dense(function.hessian) / 2), z))
    return Epigraph(run_sums(form.smooth(SQUARE, factors, None)[0], z.size, np.ones(z.size)))


def _square_root(matrix: np.ndarray) -> np.ndarray:
    """A matrix whose Gram matrix is the given one, accurate whatever the units of its columns."""
    unit = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(matrix / np.outer(unit, unit))
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * unit
