"""Pictures of losses and of solves. Each function draws on an Axes and returns it."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cvx_spqr import risk
from cvx_spqr.risk import checks

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
except ImportError as error:
    raise ImportError(
        "cvx_spqr.plots needs matplotlib. Install it with: pip install 'cvx_spqr[plots]'"
    ) from error

__all__ = ["convergence", "loss_distribution"]

_MARK_STYLES: tuple[Literal[":", "--", "-"], ...] = (":", "--", "-")
_RESIDUALS = ("gap", "violation", "stationarity")
_SIDE_QUESTIONS = ("feasibility", "ray")  # stages that solve another problem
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

    Args:
        losses: One loss a scenario or, for several models, a dictionary or DataFrame of them.
        p: The level of the quantile and the superquantile.
        weights: Scenario weights, the same for every model.
        bins: The number of bins, or their edges. Losses beyond the edges still count in the lines.
        ax: Where to draw, by default the current Axes.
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

    Args:
        solves: A solved problem, its `solver_stats`, a fitted RiskOptimizer, or a dictionary of
            them. To compare solves of one problem, keep the `solver_stats` of each.
        x: "iteration" or "time". An iteration of the solver SPQR is one relaxation.
        ax: Where to draw, by default the current Axes.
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
