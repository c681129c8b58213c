"""Solve one problem with several solvers and compare their answers with an exact one."""

import html
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_spqr.modeling.hooks.cones import listed_entries
from cvx_spqr.modeling.hooks.results import QuietProblem, store_outcome
from cvx_spqr.modeling.hooks.state import preserved, store_value
from cvx_spqr.modeling.ratios import readings
from cvx_spqr.modeling.trees import dense
from cvx_spqr.runtime import forks

SolverChoice = str | tuple[str, dict[str, Any]]

_SOLVER_NOISE = 1e-7  # what an exact solver returns in place of zero, on a scale of one
_NUDGE = 1e-6  # a relative move small enough to measure a slope
_HEADINGS = ("solver", "status", "objective", "difference", "violation", "seconds", "speed-up", "")


@dataclass(frozen=True)
class Row:
    """One solver's answer in the report of `cross_check`.

    A figure that does not exist, as after a failure, is `None`.

    Attributes
    ----------
    solver : str
        The solver's name.
    status : str
        The status of its solve, or `solver_error` if it raised an exception.
    seconds : float
        The time of the whole `solve()` call. The first call in a process includes loading the
        compiled kernels.
    objective : float or None
        The objective, recomputed at the returned point, whatever the solver claimed.
    violation : float or None
        The worst violation of a constraint, a bound or integrality, relative to the size of the
        constraint's sides.
    difference : float or None
        The distance from the reference's objective, relative to that objective. If it is zero up to
        solver noise, the distance is relative to how much the objective varies around the solution.
    speedup : float or None
        The reference's time divided by this solver's.
    agrees : bool
        Whether `difference` and `violation` are at most `rtol`, or both solvers find the problem
        infeasible, or both find it unbounded. In the reference's own row, it says whether the
        reference settled the problem.
    error : str or None
        The message of the exception, if the solver raised one.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvx_spqr
    >>> x = cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(cvx_spqr.superquantile(cp.abs(x - [1, 2, 3, 7]), 0.75)))
    >>> row = cvx_spqr.cross_check(problem, "HIGHS").rows[0]
    >>> print(row.solver, row.status, round(row.objective, 4), row.agrees)
    HIGHS optimal 3.0 True
    """

    solver: str
    status: str
    seconds: float
    objective: float | None = None
    violation: float | None = None
    difference: float | None = None
    speedup: float | None = None
    agrees: bool = False
    error: str | None = None

    def _cells(self, verdict: str) -> tuple[str, ...]:
        figures = (
            (self.objective, "{:.9g}"),
            (self.difference, "{:.1e}"),
            (self.violation, "{:.1e}"),
            (self.seconds, "{:.3f}"),
            (self.speedup, "{:.1f}x"),
        )
        shown = ("-" if figure is None else form.format(figure) for figure, form in figures)
        return self.solver, self.status, *shown, verdict


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `cross_check`. It prints as a table, in notebooks too.

    Nothing agrees with a reference that failed, hit a limit, or is itself infeasible by more than
    `rtol`.

    Attributes
    ----------
    reference : Row
        The answer of the reference solver.
    rows : tuple of Row
        The answers of the other solvers, in the order in which they were given.
    rtol : float
        The largest relative difference and violation that counted as agreement.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvx_spqr
    >>> x = cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(cvx_spqr.superquantile(cp.abs(x - [1, 2, 3, 7]), 0.75)))
    >>> report = cvx_spqr.cross_check(problem, ["SPQR", "HIGHS"])
    >>> print(report.reference.solver, [row.solver for row in report.rows], report.agrees)
    CLARABEL ['SPQR', 'HIGHS'] True
    """

    reference: Row
    rows: tuple[Row, ...]
    rtol: float

    @property
    def agrees(self) -> bool:
        """Whether the reference settled the problem and every solver matched it."""
        return all(row.agrees for row in self.rows)

    def _table(self) -> list[tuple[str, ...]]:
        compared = [row._cells("agrees" if row.agrees else "DIFFERS") for row in self.rows]
        return [_HEADINGS, self.reference._cells("reference"), *compared]

    def _notes(self) -> list[str]:
        notes = [f"{r.solver}: {r.error}" for r in (self.reference, *self.rows) if r.error]
        if not self.reference.agrees:
            return [*notes, "The reference gave no answer to compare with; try another one."]
        verdict = "All solvers agree" if self.agrees else "Not all solvers agree"
        return [*notes, f"{verdict} with {self.reference.solver} within {self.rtol:g}."]

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        line = "  ".join(f"{{:{a}{width}}}" for a, width in zip("<<>>>>><", widths, strict=True))
        return "\n".join([line.format(*cells).rstrip() for cells in table] + self._notes())

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: Iterable[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        headings, *rows = self._table()
        body = "".join(f"<tr>{tagged('td', cells)}</tr>" for cells in rows)
        return (
            f"<table><thead><tr>{tagged('th', headings)}</tr></thead><tbody>{body}</tbody></table>"
            + tagged("p", self._notes())
        )


def _largest(value: Any) -> float:
    """The largest finite magnitude in `value`."""
    magnitudes = np.abs(dense(value))
    return float(np.max(magnitudes, initial=0.0, where=np.isfinite(magnitudes)))


def _variable_size(value: np.ndarray, noise: float = _SOLVER_NOISE) -> float:
    """The largest entry. A variable that is all noise has no size of its own and gets one."""
    return _largest(value) if _largest(value) > noise else 1.0


def _entry_sizes(value: np.ndarray) -> np.ndarray:
    """Each entry's magnitude, or the variable's size for an entry that is only noise."""
    size = _variable_size(value)
    return np.where(np.abs(value) > _SOLVER_NOISE * size, np.abs(value), size)


def _slope(expression: cp.Expression, sizes: Callable[[np.ndarray], Any], share: float) -> float:
    """How far `expression` moves, over `share`, when variables move by `share` of their sizes."""
    start, rng = dense(expression.value), np.random.default_rng(0)
    saved = [(variable, variable.value) for variable in expression.variables()]
    moves = []
    for _ in range(3):
        for variable, value in saved:
            step = sizes(dense(value)) * rng.uniform(-share, share, variable.shape)
            store_value(variable, dense(value) + step)
        moves.append(_largest(dense(expression.value) - start))
    for variable, value in saved:
        store_value(variable, value)
    return max(moves) / share


def _objective_unit(objective: cp.Expression) -> float:
    """What differences are relative to: the objective's value, unless that is only noise."""
    # A smooth minimum has no slope, and its place is known only to the root of the noise.
    rise = _slope(objective, lambda value: _variable_size(value, _SOLVER_NOISE**0.5), 1.0)
    scale = max(_slope(objective, _entry_sizes, _NUDGE), min(1.0, rise))
    value = _largest(objective.value)
    return value if value > _SOLVER_NOISE * scale else 0.1 * scale or 1.0


def _relative_violation(constraint: cp.Constraint) -> float:
    violation = float(np.max(dense(constraint.violation()), initial=0.0))
    if violation == 0:
        return 0.0
    sides = constraint.args
    size = max(_largest(side.value) for side in sides)
    if not any(side.is_constant() and _largest(side.value) for side in sides):
        # Both sides of `a - b == 0` vanish, so the size comes from what the variables can do.
        size = max(size, *(_slope(side, _variable_size, _NUDGE) for side in sides))
    return violation / (size or 1.0)


def _fractional_part(variable: cp.Variable) -> float:
    """How far the integer and boolean entries of `variable` are from an allowed value."""
    distances = [0.0]
    for kind, low, high in (("integer", -np.inf, np.inf), ("boolean", 0, 1)):
        if variable.attributes[kind]:
            entries = np.asarray(variable.value)[listed_entries(variable, kind)]
            distances.append(_largest(entries - np.clip(np.round(entries), low, high)))
    return max(distances)


def worst_violation(problem: cp.Problem) -> float:
    """The worst relative violation at the variables' values, their own attributes included."""
    variables = problem.variables()
    constraints = problem.constraints + [c for variable in variables for c in variable.domain]
    violations = [*map(_relative_violation, constraints), *map(_fractional_part, variables)]
    return float(np.max(violations, initial=0.0))  # unlike max(), this keeps a NaN


def _solve(problem: cp.Problem, name: str, options: dict[str, Any]) -> None:
    """A quasiconvex model needs no `qcp=True`, and a general solver gets a ratio's convex parts."""
    has_values = all(parameter.value is not None for parameter in problem.parameters())
    if problem.is_dcp() or not has_values or options.get("gp") or options.get("nlp"):
        problem.solve(solver=name, **options)
    elif (ratios := readings(problem)) and not (name.startswith("SPQR") or problem.is_dqcp()):
        with forks.postponed:
            from cvx_spqr.solve.ratios.reference import solve
        store_outcome(problem, name, solve(problem, ratios, name, options))
    else:
        problem.solve(solver=name, **{"qcp": bool(ratios) or problem.is_dqcp(), **options})


def _solve_cold(problem: cp.Problem, choice: SolverChoice) -> tuple[Row, float]:
    """One solver's row before any comparison, and the unit of the objective at its point."""
    name, options = (choice, {}) if isinstance(choice, str) else choice
    name = name.upper()
    with preserved(problem), np.errstate(all="ignore"):
        for variable in problem.variables():
            store_value(variable, None)
        # A new Problem has no compiled form or earlier answer that a solver could reuse.
        fresh = QuietProblem(problem.objective, problem.constraints)
        start = time.perf_counter()
        try:
            _solve(fresh, name, {**options, "warm_start": False})
            row = Row(name, fresh.status, time.perf_counter() - start)
            values = {variable: variable.value for variable in fresh.variables()}
            if fresh.status not in cp.settings.SOLUTION_PRESENT or any(
                value is None
                for value in values.values()  # a limit can come before any point
            ):
                return row, 1.0
            for variable, value in values.items():
                store_value(variable, dense(value))  # cvxpy cannot index a diagonal one's value
            objective = dense(fresh.objective.expr.value).item()
            row = replace(row, objective=objective, violation=worst_violation(fresh))
            return row, _objective_unit(fresh.objective.expr)
        except Exception as error:
            message = f"{type(error).__name__}: {error}"
            return Row(name, cp.SOLVER_ERROR, time.perf_counter() - start, error=message), 1.0


def _diagnoses(row: Row) -> set[str]:
    """Which of infeasible and unbounded the row's status allows."""
    return {word for word in (cp.INFEASIBLE, cp.UNBOUNDED) if word in row.status}


def _is_feasible(row: Row, rtol: float) -> bool:
    return row.violation is not None and row.violation <= rtol


def _compared(row: Row, reference: Row, unit: float, rtol: float) -> Row:
    if row.objective is not None and reference.objective is not None:
        difference = abs(row.objective - reference.objective) / unit
        row = replace(row, difference=difference)
        matches = difference <= rtol and _is_feasible(row, rtol)
    else:
        matches = bool(_diagnoses(row) & _diagnoses(reference))
    speedup = None if row.error or reference.error else reference.seconds / row.seconds
    return replace(row, speedup=speedup, agrees=matches and reference.agrees)


def cross_check(
    problem: cp.Problem,
    solvers: str | Iterable[SolverChoice] = ("SPQR_LBFGS",),
    reference: SolverChoice = "CLARABEL",
    rtol: float = 1e-5,
) -> Report:
    """Solve a problem from cold with several solvers, and compare each with a reference solver.

    The objective and the violation are recomputed at each returned point. A solver that fails
    gives a row in the report, not an exception. The problem, its variables and its dual values are
    left as they were.
    A ratio or another quasiconvex model is solved with `qcp=True`, and needs `solvers="SPQR"`.

    Parameters
    ----------
    problem : Problem
        Any cvxpy problem.
    solvers : str or iterable
        The solvers to check. Each is a name, or a `(name, options)` pair as in cvxpy's
        `solver_path`. The default is `SPQR_LBFGS`, whichever solver you used last.
    reference : str or tuple
        The solver to trust, in the same form. Clarabel takes no integer variables, so name
        `"HIGHS"` for a linear model that has some.
    rtol : float
        The largest relative difference and violation that count as agreement.

    Returns
    -------
    Report
        One row for each solver. It prints as a table, and its `agrees` is true if every row agrees.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvx_spqr
    >>> x = cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(cvx_spqr.superquantile(cp.abs(x - [1, 2, 3, 7]), 0.75)))
    >>> report = cvx_spqr.cross_check(problem, ["SPQR_LBFGS", ("SCS", {"eps": 1e-9})])
    >>> print(str(report).splitlines()[-1])
    All solvers agree with CLARABEL within 1e-05.
    >>> report.agrees
    True
    """
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"cross_check takes a cp.Problem, not {type(problem).__name__}.")
    if not 0 < rtol < np.inf:
        raise ValueError(f"rtol must be a positive number, not {rtol!r}.")
    choices = [solvers] if isinstance(solvers, str) else list(solvers)
    if not choices:
        raise ValueError("solvers is empty. Name at least one solver to compare.")
    for choice in (reference, *choices):
        match choice:
            case str() | (str(), dict()):
                continue
        raise TypeError(f"A solver is a name or a (name, options) pair, not {choice!r}.")
    exact, unit = _solve_cold(problem, reference)
    solved = exact.status.startswith(cp.OPTIMAL) and _is_feasible(exact, rtol)
    exact = replace(exact, agrees=solved or bool(_diagnoses(exact)))
    rows = [_compared(_solve_cold(problem, choice)[0], exact, unit, rtol) for choice in choices]
    return Report(exact, tuple(rows), rtol)
