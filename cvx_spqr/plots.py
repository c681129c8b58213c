"""Pictures of losses and of solves. Each function draws on an Axes and returns it."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cvx_spqr import risk
from cvx_spqr.explanation.report import Explanation, RiskTerm, labelled_entries
from cvx_spqr.risk import checks

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
except ImportError as error:
    raise ImportError(
        "cvx_spqr.plots needs matplotlib. Install it with: pip install 'cvx_spqr[plots]'"
    ) from error

__all__ = ["contributions", "convergence", "loss_distribution"]

_MARK_STYLES: tuple[Literal[":", "--", "-"], ...] = (":", "--", "-")
_RESIDUALS = ("gap", "violation", "stationarity")
_SIDE_QUESTIONS = ("feasibility", "ray")  # stages that solve another problem
_ROUNDING = 1e-9
_X_LABELS = {"iteration": "iteration", "time": "seconds"}


def _labelled(given: Any) -> list[tuple[str | None, Any]]:
    """The entries of a mapping, the columns of a DataFrame, or one thing without a label."""
    if not isinstance(given, Mapping) and not hasattr(given, "columns"):
        return [(None, given)]
    entries: list[tuple[str | None, Any]] = [(str(key), value) for key, value in given.items()]
    if not entries:
        raise ValueError("There is nothing to draw. Give at least one entry.")
    return entries


def loss_distribution(
    losses: ArrayLike | Mapping[Any, ArrayLike],
    p: float = 0.9,
    weights: ArrayLike | None = None,
    *,
    bins: int | ArrayLike = 60,
    ax: Axes | None = None,
) -> Axes:
    """Draw histograms of losses, with lines at their mean, quantile and superquantile.

    Parameters
    ----------
    losses : array_like, dict or DataFrame
        One loss for each scenario. To compare several models, give a dictionary of such vectors, or
        a DataFrame with a column for each.
    p : float
        The level of the quantile and the superquantile.
    weights : array_like, optional
        Non-negative scenario weights, which are the same for every model.
    bins : int or array_like
        The number of bins, or their edges. Losses beyond the edges still count in the lines.
    ax : Axes, optional
        Where to draw. The default is the current Axes.

    Returns
    -------
    Axes
        The Axes that was drawn on.

    Examples
    --------
    >>> from cvx_spqr import plots
    >>> ax = plots.loss_distribution({"bonds": [1, 2, 2, 3], "shares": [-3, 0, 2, 7]}, p=0.5)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['bonds', 'shares', 'mean', '0.5-quantile', '0.5-superquantile']
    """
    p, models = checks.check_level(p), []
    for label, given in _labelled(losses):
        if hasattr(given, "is_dcp"):
            raise TypeError("losses is a cvxpy expression. Solve the problem and pass its .value.")
        values = checks.finite_vector(given, "losses" if label is None else f"losses[{label!r}]")
        marks = (
            risk.superquantile(values, 0, weights),
            risk.quantile(values, p, weights),
            risk.superquantile(values, p, weights),
        )
        shares = checks.normalised_weights(weights, values.size)
        shares = np.full(values.size, 1 / values.size) if shares is None else shares
        models.append((label, values[shares > 0], shares[shares > 0], marks))
    edges = np.histogram_bin_edges(np.concatenate([model[1] for model in models]), bins)

    ax, keys = plt.gca() if ax is None else ax, []
    for label, values, shares, marks in models:
        heights = np.histogram(values, edges, weights=shares)[0]
        bars = ax.stairs(heights, edges, fill=True, alpha=0.4, label=label)
        keys += [] if label is None else [bars]
        for mark, style in zip(marks, _MARK_STYLES, strict=True):
            ax.axvline(mark, color=bars.get_facecolor(), alpha=1, linestyle=style)
    names = ("mean", f"{p:g}-quantile", f"{p:g}-superquantile")
    lines = [
        Line2D([], [], color="dimgray", linestyle=style, label=name)
        for name, style in zip(names, _MARK_STYLES, strict=True)
    ]
    ax.legend(handles=[*keys, *lines], fontsize="small", framealpha=0.95)
    ax.set(xlabel="loss", ylabel="share of scenarios")
    return ax


def _history(solve: Any) -> list[dict[str, Any]]:
    stats = getattr(getattr(solve, "solver_stats", solve), "extra_stats", None)
    history = stats.get("history") if isinstance(stats, dict) else getattr(solve, "history_", None)
    entries = [entry for entry in history or () if entry.get("stage") not in _SIDE_QUESTIONS]
    if not entries:
        raise ValueError(
            f"This {type(solve).__name__} has no history to draw. Give a problem that "
            "SPQR_LBFGS or another of our solvers has iterated on, its solver_stats, or a "
            "fitted RiskOptimizer."
        )
    return entries


def convergence(solves: Any, *, x: str = "iteration", ax: Axes | None = None) -> Axes:
    """Draw the largest of the gap, violation and stationarity that a solver measured as it ran.

    Parameters
    ----------
    solves : Problem, SolverStats, RiskOptimizer or dict
        A solved problem, its `solver_stats`, a fitted `RiskOptimizer`, or a dictionary of them. To
        compare several solves of one problem, keep the `solver_stats` of each.
    x : str
        What the horizontal axis shows, either `"iteration"` or `"time"`. An iteration of the solver
        `SPQR` is one relaxation.
    ax : Axes, optional
        Where to draw. The default is the current Axes.

    Returns
    -------
    Axes
        The Axes that was drawn on.

    Raises
    ------
    ValueError
        If a solve has no history, as after a solver that is not from this package.

    Examples
    --------
    >>> import cvxpy as cp
    >>> from cvx_spqr import plots, superquantile
    >>> x = cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(superquantile(cp.abs(x - [1, 2, 3, 7]), 0.75)))
    >>> value = problem.solve(solver="SPQR_LBFGS")
    >>> plots.convergence(problem, x="time").get_xlabel()
    'seconds'
    """
    if x not in _X_LABELS:
        raise ValueError(f"x must be 'iteration' or 'time', not {x!r}.")
    histories = [(label, _history(solve)) for label, solve in _labelled(solves)]
    ax = plt.gca() if ax is None else ax
    for label, history in histories:
        places = np.array([entry.get(x, entry.get("relaxation")) for entry in history])
        errors = [max(entry.get(name, 0.0) for name in _RESIDUALS) for entry in history]
        # A logarithmic axis has no place for an exact answer.
        ax.plot(places, np.maximum(errors, np.finfo(float).eps), marker=".", label=label)
    ax.set(xlabel=_X_LABELS[x], ylabel="largest relative residual", yscale="log")
    if histories[0][0] is not None:
        ax.legend(fontsize="small")
    return ax


def _risk_term(report: Explanation | RiskTerm) -> RiskTerm:
    if isinstance(report, RiskTerm):
        return report
    if not isinstance(report, Explanation):
        raise TypeError(
            f"contributions takes cvx_spqr.explain(problem), not a {type(report).__name__}."
        )
    if not report.risks:
        raise ValueError(f"This report has no risk term to draw. Its status is {report.status}.")
    return next((term for term in report.risks if term.contributions is not None), report.risks[0])


def contributions(
    report: Explanation | RiskTerm,
    labels: Sequence[object] | None = None,
    *,
    top: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """Draw each variable's contribution to a risk, largest first. The bars add up to the risk.

    Parameters
    ----------
    report : Explanation or RiskTerm
        What `cvx_spqr.explain` returned, for its first risk term with linear losses, or one of
        its `risks`.
    labels : sequence, optional
        A name for each entry of the variables in the losses, such as a DataFrame's columns.
    top : int
        The most entries that get a bar of their own. The others share one.
    ax : matplotlib.axes.Axes, optional
        Where to draw, by default the current Axes.

    Returns
    -------
    Axes
        The Axes that was drawn on.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cvx_spqr
    >>> from cvx_spqr import plots
    >>> R = np.array([[-0.04, 0.01], [0.01, -0.02], [0.03, 0.02], [0.02, 0.01]])
    >>> w = cp.Variable(2)
    >>> problem = cp.Problem(cp.Minimize(cvx_spqr.superquantile(-R @ w, 0.5)), [w == 0.5])
    >>> _ = problem.solve(solver="SPQR")
    >>> ax = plots.contributions(cvx_spqr.explain(problem), ["stocks", "bonds"])
    >>> [round(float(bar.get_width()), 4) for bar in ax.patches]
    [0.0075, 0.0025]
    """
    term = _risk_term(report)
    if term.contributions is None:
        raise ValueError(f"{term.name} has no contributions, since its losses are not linear.")
    if not isinstance(top, int | np.integer) or top < 1:
        raise ValueError(f"top must be a positive integer, not {top!r}.")
    names, values = labelled_entries(term.contributions)
    names = names if labels is None else list(map(str, labels))
    if len(names) != values.size:
        raise ValueError(
            f"labels has {len(names)} names, but the losses have {values.size} entries of "
            f"variables, in the order {', '.join(term.contributions)}."
        )
    order = np.argsort(-np.abs(values), kind="stable")
    bars = [(names[i], values[i]) for i in sorted(order[:top], key=lambda i: -values[i])]
    if order.size > top:
        bars.append((f"{order.size - top} others", values[order[top:]].sum()))
    if term.offset and abs(term.offset) > _ROUNDING * np.abs(values).sum():
        bars.append(("offset", term.offset))

    ax = plt.gca() if ax is None else ax
    ax.barh(range(len(bars)), [value for _, value in bars], tick_label=[name for name, _ in bars])
    ax.axvline(0, color="dimgray", linewidth=0.8)
    ax.set(xlabel=f"contribution to a risk of {term.value:.4g}", ylim=(len(bars) - 0.5, -0.5))
    ax.set_title(term.name, fontsize="medium")
    return ax
