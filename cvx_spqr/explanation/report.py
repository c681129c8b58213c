"""What `explain` returns. It holds names and numbers only, and nothing of the problem."""

import html
import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from cvx_spqr.explanation.names import entry_names

Index = int | tuple[int, ...]
Table = list[tuple[str, ...]]

_MOST_ROWS = 12
_MOST_ITEMS = 5
_DIGITS = 5
_LINE = 100


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value + 0.0:.{_DIGITS}g}"


def _listed(items: Sequence[object]) -> str:
    shown, total = ", ".join(map(str, items[:_MOST_ITEMS])), len(items)
    return shown if total <= _MOST_ITEMS else f"{shown}, ... ({total:,} in all)"


def _safe_side(limit: float, *, rounds_up: bool) -> str:
    """A limit, rounded so that the printed number is feasible too, up to a solver's accuracy."""
    if not limit:
        return _number(limit)
    sign = 1 if rounds_up else -1
    digit = 10.0 ** (math.floor(math.log10(abs(limit))) + 1 - _DIGITS)
    return _number(sign * math.ceil((sign * limit - 1e-7 * abs(limit)) / digit) * digit)


def labelled_entries(arrays: dict[str, np.ndarray]) -> tuple[list[str], np.ndarray]:
    """A name such as `w[3]` for each entry of some arrays, and the entries in that order."""
    names = []
    for name, array in arrays.items():
        indices = entry_names(np.arange(array.size), array.shape)
        names += [f"{name}[{str(index).strip('()')}]" for index in indices] or [name]
    return names, np.concatenate([[], *map(np.ravel, arrays.values())])


def _largest_first(arrays: dict[str, np.ndarray]) -> list[tuple[str, float]]:
    names, values = labelled_entries(arrays)
    order = np.argsort(-np.abs(values).astype(np.float32), kind="stable")  # blind to rounding
    return [(names[i], float(values[i])) for i in order if values[i]]


@dataclass(frozen=True)
class Member:
    """One part of a conflict: some entries of a constraint, or of a variable's attribute.

    Attributes
    ----------
    name : str
        The name of the constraint.
    position : int or None
        Its place in `problem.constraints`, or `None` for a variable's attribute or a domain.
    entries : tuple
        The indices that are in the conflict. A scalar has none.
    sense : str
        The relation between the entries and their bound.
    bound : float or None
        The constant side as it is now, if the entries share one. With variables on both sides it is
        zero, as a bound on the lesser side minus the greater.
    limit : float or None
        The bound at which the whole model becomes feasible with no other change. It is printed
        rounded to the feasible side.
    shift : float or None
        What that limit adds to `bound`.
    moves_all : bool
        Whether the limit is for all the entries of the constraint together. It is if more than five
        are in the conflict, or if only that helps. An equality then has no `limit`, and
        `shift` is how far it must be missed.
    is_enough : bool or None
        Whether moving or dropping this member can make the model feasible. It is `False` if another
        conflict would remain, and `None` if no solve settled it.
    clears_at : float or None
        Where that is not enough, the bound that ends this conflict.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvx_spqr
    >>> x = cp.Variable(name="x")
    >>> problem = cp.Problem(cp.Minimize(x), [x >= 3, x <= 2])
    >>> value = problem.solve(solver="CLARABEL")
    >>> member = cvx_spqr.explain(problem).conflict[1]
    >>> print(member.sense, member.bound, round(member.limit, 4))
    <= 2.0 3.0
    """

    name: str
    position: int | None
    entries: tuple[Index, ...]
    sense: str
    bound: float | None
    limit: float | None
    shift: float | None
    moves_all: bool
    is_enough: bool | None
    clears_at: float | None

    def _printed(self, limit: float) -> str:
        return _safe_side(limit, rounds_up=limit > (self.bound or 0.0))

    def _remedy(self) -> str:
        scope = " in all entries" if self.moves_all else ""
        if self.limit is not None:
            return f"at {self.sense} {self._printed(self.limit)}{scope}"
        if self.shift is not None:
            verb = {"<=": "raised", ">=": "lowered", "==": "missed"}[self.sense]
            return f"if {verb} by {_safe_side(abs(self.shift), rounds_up=True)}{scope}"
        if self.clears_at is not None:
            return f"not alone; this conflict ends at {self._printed(self.clears_at)}"
        if self.is_enough is None:
            return "not known"
        return "without it" if self.is_enough else "not alone"

    def _cells(self) -> tuple[str, ...]:
        now = "-" if self.bound is None else f"{self.sense} {_number(self.bound)}"
        return self.name, _listed(self.entries), now, self._remedy()


@dataclass(frozen=True)
class Binding:
    """The entries of a constraint or bound that have no room, and the price of each.

    Attributes
    ----------
    name : str
        The name of the constraint.
    position : int or None
        Its place in `problem.constraints`, or `None` for a variable's attribute or a domain.
    entries : tuple
        The indices that have no room. A scalar has none.
    prices : ndarray or None
        The change in the optimal value for each unit that an entry's bound rises. An integer model
        has no prices, and nor does a variable's attribute.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvx_spqr
    >>> x = cp.Variable(name="x")
    >>> problem = cp.Problem(cp.Minimize(2 * x), [x >= 3, x <= 5])
    >>> value = problem.solve(solver="CLARABEL")
    >>> (binding,) = cvx_spqr.explain(problem).binding
    >>> print(binding.position, binding.prices.round(4))
    0 [2.]
    """

    name: str
    position: int | None
    entries: tuple[Index, ...]
    prices: np.ndarray | None

    def _cells(self) -> tuple[str, ...]:
        ends = [None] if self.prices is None else [self.prices.min(), self.prices.max()]
        return self.name, _listed(self.entries), " to ".join(dict.fromkeys(map(_number, ends)))


@dataclass(frozen=True)
class RiskTerm:
    """One risk measure at the solution, without the factor that the model puts on it.

    Attributes
    ----------
    name : str
        The term, in a short form.
    places : tuple of str
        Where the model uses it.
    value : float
        The risk.
    level : float or None
        Its level. A spectral risk has none.
    quantile : float or None
        The quantile of the losses at that level. An expectile has none.
    scenarios : int
        The number of scenarios.
    tail_size : int
        The number of scenarios that carry the tail. Under a measure that weighs every scenario,
        these are the ones with more weight than probability.
    free_variables : int
        The number of entries of variables that the losses read.
    heaviest : tuple of int
        The ten scenarios that weigh most. Among equal weights, the largest loss comes first.
    heaviest_weights : tuple of float
        Their weights.
    contributions : dict or None
        By variable name, each entry times the slope of the risk in it. It is `None` unless the
        losses are linear, or are drawdowns of linear returns.
    offset : float or None
        What constants in the losses and smoothing add. With the contributions, it sums to `value`.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvx_spqr
    >>> x = cp.Variable(name="x")
    >>> problem = cp.Problem(cp.Minimize(cvx_spqr.superquantile([1, 2, 3, 4] * x, 0.5)), [x == 2])
    >>> value = problem.solve(solver="CLARABEL")
    >>> (term,) = cvx_spqr.explain(problem).risks
    >>> print(round(term.value, 4), term.tail_size, term.heaviest[:2])
    7.0 2 (3, 2)
    """

    name: str
    places: tuple[str, ...]
    value: float
    level: float | None
    quantile: float | None
    scenarios: int
    tail_size: int
    free_variables: int
    heaviest: tuple[int, ...]
    heaviest_weights: tuple[float, ...]
    contributions: dict[str, np.ndarray] | None
    offset: float | None

    def _table(self) -> Table:
        weights = zip(self.heaviest[:_MOST_ITEMS], self.heaviest_weights, strict=False)
        table = [
            ("risk", self.name),
            ("in", _listed(self.places)),
            ("value", _number(self.value)),
            *[("quantile", _number(self.quantile))] * (self.quantile is not None),
            ("tail", f"{self.tail_size:,} of {self.scenarios:,} scenarios"),
            ("heaviest", ", ".join(f"{i} ({100 * weight:.3g}%)" for i, weight in weights)),
        ]
        if self.contributions is None:
            return [*table, ("contributions", "none, since the losses are not linear")]
        parts = _largest_first(self.contributions)
        least = 10.0**-_DIGITS * max([abs(self.value), *(abs(value) for _, value in parts)])
        shown = [part for part in parts[:_MOST_ITEMS] if abs(part[1]) > least]
        rest = [("others", sum(v for _, v in parts[len(shown) :])), ("offset", self.offset or 0.0)]
        shown += [part for part in rest if abs(part[1]) > least]
        return [*table, ("contributions", ", ".join(f"{n} {v:.3g}" for n, v in shown) or "0")]


def _shortened(headings: tuple[str, ...], rows: Table) -> Table:
    more = (f"... and {len(rows) - _MOST_ROWS:,} more", *[""] * (len(headings) - 1))
    return [headings, *rows[:_MOST_ROWS], *[more] * (len(rows) > _MOST_ROWS)]


@dataclass(frozen=True, repr=False)
class Explanation:
    """The result of `explain`. It prints as short tables. Fields that do not apply are empty.

    Attributes
    ----------
    status : str or None
        The status of the problem, or `None` if it has not been solved.
    summary : str
        The finding, in a sentence or two.
    conflict : tuple of Member
        For an infeasible problem, constraints that cannot all hold.
    is_irreducible : bool
        Whether the conflict is feasible without any one of its entries.
    is_smallest : bool
        Whether no conflict has fewer entries.
    runaway : dict
        For an unbounded problem, the direction of each variable that runs away, by its name. The
        directions are scaled so that the largest entry is one.
    risks : tuple of RiskTerm
        For a solution, the risk measures in the model.
    binding : tuple of Binding
        For a solution, the constraints and bounds that have no room.
    warnings : tuple of str
        Reasons to doubt the solution, such as a tail with fewer scenarios than free variables.
    notes : tuple of str
        Further remarks, such as what was taken as given or left open.
    solves : int
        The number of solves that the explanation needed.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvx_spqr
    >>> x = cp.Variable(name="x")
    >>> problem = cp.Problem(cp.Minimize(x), [x <= 2])
    >>> value = problem.solve(solver="CLARABEL")
    >>> report = cvx_spqr.explain(problem)
    >>> print(report.status, list(report.runaway), report.conflict)
    unbounded ['x'] ()
    """

    status: str | None
    summary: str
    conflict: tuple[Member, ...] = ()
    is_irreducible: bool = False
    is_smallest: bool = False
    runaway: dict[str, np.ndarray] = field(default_factory=dict)
    risks: tuple[RiskTerm, ...] = ()
    binding: tuple[Binding, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    solves: int = 0

    def _tables(self) -> Iterator[Table]:
        if self.conflict:
            headings = "in conflict", "entries", "now", "the model is feasible"
            yield _shortened(headings, [member._cells() for member in self.conflict])
        if self.runaway:
            steps = _largest_first(self.runaway)
            rows: Table = [(n, "up" if v > 0 else "down", _number(abs(v))) for n, v in steps]
            yield _shortened(("runs away", "direction", "rate"), rows)
        yield from (term._table() for term in self.risks[:_MOST_ITEMS])
        if self.binding:
            yield _shortened(("binding", "entries", "price"), [b._cells() for b in self.binding])

    def _remarks(self) -> list[str]:
        remarks = [f"Warning: {warning}" for warning in self.warnings[:_MOST_ITEMS]]
        if len(self.risks) > _MOST_ITEMS:
            remarks.append(f"The field `risks` holds all {len(self.risks):,} risk terms.")
        return [*remarks, *self.notes]

    def __repr__(self) -> str:
        blocks = [textwrap.fill(self.summary, _LINE)]
        for table in self._tables():
            columns = [column for column in zip(*table, strict=True) if any(column[1:])]
            padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
            blocks.append("\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True)))
        blocks.append("\n".join(textwrap.fill(remark, _LINE) for remark in self._remarks()))
        return "\n\n".join(filter(None, blocks))

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: Iterable[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        tables = (
            f"<table><thead><tr>{tagged('th', headings)}</tr></thead><tbody>"
            + "".join(f"<tr>{tagged('td', cells)}</tr>" for cells in rows)
            + "</tbody></table>"
            for headings, *rows in self._tables()
        )
        return tagged("p", [self.summary]) + "".join(tables) + tagged("p", self._remarks())
