"""The risk measures as cvxpy atoms."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from numpy.typing import ArrayLike

from cvx_spqr import risk
from cvx_spqr.modeling.arguments import (
    Level,
    as_axis,
    as_expression,
    as_level,
    as_vector,
    as_weights,
)
from cvx_spqr.modeling.hooks.state import make_copyable
from cvx_spqr.modeling.trees import dense
from cvx_spqr.remote import local
from cvx_spqr.risk.checks import (
    check_expectile_level,
    check_level,
    check_smoothing,
)
from cvx_spqr.risk.measures import expectile_weights


class RiskAtom(Atom):
    """Any atom of ours that users write."""

    is_in_use: ClassVar[bool] = False
    """Whether this process has built or unpickled one. Until then the hooks for them rest."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if not RiskAtom.is_in_use:
            make_copyable(RiskAtom)
            RiskAtom.is_in_use = True
        return super().__new__(cls)

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return False

    def _is_number(self) -> bool:
        return not self.variables() and not self.parameters()

    # cvxpy would infer these from convexity, but `nlp=True` has no form for our atoms.
    is_linearizable_convex = is_linearizable_concave = is_smooth = _is_number


class TailAtom(RiskAtom):
    """What the risk measures share. The public functions check the input; these classes trust it.

    `args[0]` holds the losses: a vector when `axis` is None, otherwise a matrix. A level that
    depends on Parameters is `args[1]`, so that cvxpy finds it and can substitute its value.
    """

    #: The public function that builds the atom, and the check of its level.
    spelling: ClassVar[str]
    checked_level = staticmethod(check_level)
    mu: float | None = None

    def __init__(
        self,
        losses: cp.Expression,
        p: Level,
        weights: np.ndarray | None = None,
        axis: int | None = None,
        keepdims: bool = False,
    ) -> None:
        if isinstance(p, cp.Expression) and not p.parameters():
            p = self.checked_level(p.value)
        self.p, self.weights, self.axis, self.keepdims = p, weights, axis, keepdims
        super().__init__(losses, *([p] if isinstance(p, cp.Expression) else []))

    @property
    def level(self) -> float:
        """The current value of p."""
        if not isinstance(self.p, cp.Expression):
            return self.p
        if self.p.value is None:
            raise cp.error.ParameterError(f"The level {self.p} has no value. Set its `.value`.")
        return self.checked_level(self.p.value)

    @abc.abstractmethod
    def _measure(self, losses: np.ndarray) -> float:
        """The value on one vector of losses."""

    @abc.abstractmethod
    def _tail_weights(self, losses: np.ndarray) -> np.ndarray:
        """A subgradient on one vector of losses."""

    @abc.abstractmethod
    def _settings(self) -> list[Any]:
        """The constructor's arguments after `weights`."""

    def get_data(self) -> Any:
        # cvxpy rebuilds an atom from args + data, and merges atoms for which both are equal.
        level = [] if isinstance(self.p, cp.Expression) else [self.p]
        return [*level, self.weights, *self._settings()]

    def _describe(self, losses: str) -> str:
        parts = [losses, str(self.p)]
        parts += [] if self.mu is None else [f"mu={self.mu:g}"]
        parts += [] if self.weights is None else ["weights"]
        parts += [] if self.axis is None else [f"axis={self.axis}"]
        return f"{self.spelling}({', '.join(parts)})"

    def name(self) -> str:
        return self._describe(self.args[0].name())

    def format_labeled(self) -> str:
        return self.label or self._describe(self.args[0].format_labeled())

    def shape_from_args(self) -> tuple[int, ...]:
        reduced = self.axis or 0
        shape = self.args[0].shape
        return shape[:reduced] + (1,) * self.keepdims + shape[reduced + 1 :]

    def sign_from_args(self) -> tuple[bool, bool]:
        # Each measure lies between the mean and the maximum.
        return self.args[0].is_nonneg(), self.args[0].is_nonpos()

    def is_incr(self, idx: int) -> bool:
        return idx == 0

    def is_decr(self, idx: int) -> bool:
        return False

    def _as_rows(self, array: np.ndarray) -> np.ndarray:
        """Lay out an array shaped like the losses with one row for each entry of the result."""
        return np.atleast_2d(array.T if self.axis == 0 else array)

    def _loss_vectors(self, value: Any) -> Iterator[np.ndarray]:
        for losses in self._as_rows(dense(value).reshape(self.args[0].shape)):
            yield losses if self.weights is None else np.where(local(self.weights) > 0, losses, 0.0)

    def numeric(self, values: list[Any]) -> Any:
        # Like cvxpy's atoms, answer outside the domain with inf or NaN and not with an error.
        results = [
            self._measure(losses)
            if np.isfinite(losses).all()
            else (np.inf if losses.max() == np.inf else np.nan)
            for losses in self._loss_vectors(values[0])
        ]
        return np.reshape(results, self.shape)[()]

    def _grad(self, values: list[Any]) -> list[Any]:
        vectors = list(self._loss_vectors(values[0]))
        if not np.isfinite(vectors).all():
            return [None] * len(self.args)
        losses = self.args[0]
        rows = self._as_rows(np.arange(losses.size).reshape(losses.shape, order="F"))
        columns = np.repeat(np.arange(self.size), rows.shape[1])
        entries = np.concatenate([self._tail_weights(vector) for vector in vectors])
        jacobian = sp.csc_array((entries, (rows.ravel(), columns)), (losses.size, self.size))
        return [jacobian, None][: len(self.args)]


class Superquantile(TailAtom):
    """The atom that `superquantile` builds."""

    spelling = "superquantile"

    def _measure(self, losses: np.ndarray) -> float:
        return risk.superquantile(losses, self.level, self.weights)

    def _tail_weights(self, losses: np.ndarray) -> np.ndarray:
        return risk.tail_weights(losses, self.level, self.weights)

    def _settings(self) -> list[Any]:
        return [self.axis, self.keepdims]

    def is_pwl(self) -> bool:
        return self.is_constant() or self.args[0].is_pwl()


class Recognised(Superquantile):
    """One that was written by hand. Solvers report its tail weights, for the slacks' duals."""


class SmoothedSuperquantile(TailAtom):
    """The atom that `smoothed_superquantile` builds."""

    spelling = "smoothed_superquantile"
    mu: float

    def __init__(
        self, losses: cp.Expression, p: Level, weights: np.ndarray | None, mu: float
    ) -> None:
        self.mu = mu
        super().__init__(losses, p, weights)

    def _measure(self, losses: np.ndarray) -> float:
        return risk.smoothed_superquantile(losses, self.level, self.mu, self.weights)

    def _tail_weights(self, losses: np.ndarray) -> np.ndarray:
        return risk.smoothed_tail_weights(losses, self.level, self.mu, self.weights)

    def _settings(self) -> list[Any]:
        return [self.mu]

    def has_quadratic_term(self) -> bool:
        return True

    def is_qpwa(self) -> bool:
        return self.is_constant() or self.args[0].is_pwl()


class Expectile(TailAtom):
    """The atom that `expectile` builds."""

    spelling = "expectile"
    checked_level = staticmethod(check_expectile_level)
    advice = (
        "An expectile takes convex losses, and a model can minimise it or cap it. For returns or "
        "utilities r, maximise -expectile(-r, 0.95) or hold that above a floor."
    )

    def _measure(self, losses: np.ndarray) -> float:
        return risk.expectile(losses, self.level, self.weights)

    def _tail_weights(self, losses: np.ndarray) -> np.ndarray:
        return expectile_weights(losses, self.level, self.weights)

    def _settings(self) -> list[Any]:
        return []

    def is_pwl(self) -> bool:
        return self.is_constant() or self.args[0].is_pwl()


def superquantile(
    losses: Any,
    p: Level,
    weights: ArrayLike | None = None,
    *,
    axis: int | None = None,
    keepdims: bool = False,
) -> cp.Expression:
    """The superquantile (CVaR): the mean of the worst `1 - p` share of the losses.

    It is also called the conditional value at risk or the expected shortfall. For `p < 1` it is

        min over t of   t + mean(max(losses - t, 0)) / (1 - p)

    where the mean uses the weights. The atom is convex and increasing in the losses, and has a
    sign, a `.value` and a `.grad`. It takes losses, not returns, and a model can minimise it or cap
    it. For a floor `f` under the mean of the worst 5% of the returns `r`, write
    `superquantile(-r, 0.95) <= -f`.

    Parameters
    ----------
    losses : expression or array_like
        One loss for each scenario: a vector, row or column expression, a list of scalar
        expressions, an array or a numeric Series. A matrix needs `axis`.
    p : float or expression
        The level in [0, 1], where 0 gives the mean and 1 the maximum. It may be a number, a
        `cp.Parameter` or an expression of Parameters. A level up to 1e-10 outside the range, which
        is cvxpy's tolerance for a Parameter, counts as 0 or 1.
    weights : array_like, optional
        Fixed, non-negative scenario weights, which are normalised for you. They are equal by
        default. A scenario of weight zero is ignored, even at `p = 1`.
    axis : int, optional
        The axis along which the scenarios of a matrix run. With 0, each column gets one value.
    keepdims : bool
        Whether to keep the reduced axes, with length one.

    Returns
    -------
    Expression
        A scalar, or one value for each column or row of a matrix.

    Raises
    ------
    ValueError
        If the level is outside [0, 1], if a matrix comes without `axis`, or if the weights are
        negative, all zero or of the wrong length.

    Notes
    -----
    cvxpy's own solvers take the atom through the formula above, so a linear model stays a linear
    program. No atom of this package is accepted with `nlp=True`.

    A model with a Parameter level stays DPP, and each solve reads and checks the current value.
    The exact form is affine in `p`, so `requires_grad=True` and cvxpylayers can differentiate with
    respect to it. At 0.95 that form is the same as for a number, and far from there it is scaled
    less well.

    The solvers of this package treat `cp.cvar` and `cp.sum_largest` like this atom.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cvx_spqr
    >>> R = np.array([[3, -1], [-1, 1], [2, 2], [-2, 0]])  # a row of returns for each scenario
    >>> w = cp.Variable(2, nonneg=True)
    >>> risk = cvx_spqr.superquantile(-R @ w, 0.5)
    >>> problem = cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1])
    >>> print(f"{problem.solve(solver='SPQR'):.3f}")
    0.167
    >>> print(w.value.round(3))
    [0.333 0.667]

    Each asset alone is riskier than that portfolio.

    >>> print(cvx_spqr.superquantile(-R, 0.5, axis=0).value)
    [1.5 0.5]
    """
    expression, level = as_expression(losses), as_level(p)
    if axis is not None:
        axis = as_axis(axis, expression.shape)
        if expression.ndim == 2:
            probabilities = as_weights(weights, expression.shape[axis])
            return Superquantile(expression, level, probabilities, axis, bool(keepdims))
    vector = as_vector(expression, "pass axis=0 if scenarios are rows or axis=1 if columns")
    atom = Superquantile(vector, level, as_weights(weights, vector.size))
    return cp.reshape(atom, (1,) * expression.ndim, order="F") if keepdims else atom


def smoothed_superquantile(
    losses: Any, p: Level, mu: float, weights: ArrayLike | None = None
) -> cp.Expression:
    """A differentiable approximation of the superquantile from below.

    With `pi` for the normalised weights, it is

        max over q of   q @ losses - mu / 2 * sum((q - pi) ** 2)
        subject to      0 <= q <= pi / (1 - p),  sum(q) == 1

    The atom is convex and increasing in the losses. It is at most the superquantile, and falls
    short of it by no more than `mu / 2`, or `mu` if the weights are uneven. Its exact form is a
    quadratic term in an objective, and a second-order cone elsewhere.

    Parameters
    ----------
    losses : expression or array_like
        One loss for each scenario, as for `superquantile`. A matrix is not accepted.
    p : float or expression
        The level in [0, 1], as for `superquantile`.
    mu : float
        The amount of smoothing, a positive number in the units of the losses.
    weights : array_like, optional
        Fixed, non-negative scenario weights, which are normalised for you. They are equal by
        default.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cvx_spqr
    >>> R = np.array([[3, -1], [-1, 1], [2, 2], [-2, 0]])  # a row of returns for each scenario
    >>> w = cp.Variable(2, nonneg=True)
    >>> risk = cvx_spqr.smoothed_superquantile(-R @ w, 0.5, mu=0.1)
    >>> problem = cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1])
    >>> print(f"{problem.solve(solver='SPQR'):.3f}")
    0.160
    """
    vector = as_vector(as_expression(losses), "build one atom for each row or column")
    probabilities = as_weights(weights, vector.size)
    return SmoothedSuperquantile(vector, as_level(p), probabilities, check_smoothing(mu))


def expectile(losses: Any, p: Level, weights: ArrayLike | None = None) -> cp.Expression:
    """The expectile: a coherent risk measure that depends on every loss, not only on the worst.

    It is the number `t` at which

        p * mean(max(losses - t, 0)) == (1 - p) * mean(max(t - losses, 0))

    The atom is convex and increasing in the losses, and its exact form is linear. Every solver
    takes it wherever it takes `superquantile`.

    Parameters
    ----------
    losses : expression or array_like
        One loss for each scenario, as for `superquantile`. A matrix is not accepted.
    p : float or expression
        The level in [0.5, 1], where 0.5 gives the mean and 1 the maximum. It may be a Parameter.
    weights : array_like, optional
        Fixed, non-negative scenario weights, which are normalised for you. They are equal by
        default.

    Returns
    -------
    Expression
        A scalar.

    Raises
    ------
    ValueError
        If `p` is below 0.5, where the expectile is concave. For the expectile of gains `g` at
        0.05, write `-expectile(-g, 0.95)`.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cvx_spqr
    >>> R = np.array([[3, -1], [-1, 1], [2, 2], [-2, 0]])  # a row of returns for each scenario
    >>> w = cp.Variable(2, nonneg=True)
    >>> risk = cvx_spqr.expectile(-R @ w, 0.9)
    >>> problem = cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1])
    >>> print(f"{problem.solve(solver='SPQR'):.3f}")
    0.125
    """
    vector = as_vector(as_expression(losses), "build one atom for each row or column")
    return Expectile(vector, as_level(p, check_expectile_level), as_weights(weights, vector.size))
