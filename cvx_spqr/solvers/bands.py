"""The working set of one long node: which rows stay, which merge and which drop out."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cvx_spqr.program import operators as ops
from cvx_spqr.program.graph import Affine, Node
from cvx_spqr.program.linear import Total
from cvx_spqr.program.tail import Tail
from cvx_spqr.remote import local
from cvx_spqr.risk import simplex
from cvx_spqr.solvers.sampling import row_weights
from cvx_spqr.solvers.scenario_rows import Expansion, ScenarioRows

# A band with more than this share of the rows saves too little to be worth its copy.
_MOST_KEPT = 0.35
# Guards: down to this many reaches below the threshold, one row in this many is kept.
GUARD_STRATA = ((4, 6), (16, 24))


def no_rows() -> np.ndarray:
    return np.empty(0, np.int64)


@dataclass(frozen=True)
class Band:
    """A split of a node's rows: `kept` as they are, `merged` at full weight, the rest dropped.

    `kept` is None when the node stays whole.
    """

    #: How many rows to keep on each side of the threshold, and near kinks.
    reach: int
    kept: np.ndarray | None = None
    merged: np.ndarray = field(default_factory=no_rows)
    #: Rows that crossed from far away, and stay in the band from then on.
    pinned: np.ndarray = field(default_factory=no_rows)
    #: Whether a thin sample of the dropped rows stays, to keep a long step from overshooting.
    guarded: bool = True
    #: Whether the reduced node must never exceed the whole one, and whether it never does.
    must_relax: bool = False
    is_relaxation: bool = True
    #: Whether a step on this band has had to be taken back.
    has_failed: bool = False
    #: The expansion of the merged rows, and the point that it was taken at.
    sums: tuple[np.ndarray, Expansion] | None = None
    #: What the driver remembers of remote rows, whose `merged` ones it does not list.
    sketch: Any = None

    def reopened(self, reach: int) -> "Band":
        """This split as the start of another solve."""
        return Band(reach, self.kept, self.merged, sketch=self.sketch)

    def weights(self, caps: simplex.Caps, size: int, dual: np.ndarray) -> np.ndarray:
        """Every row's weight in a tail, given those of the rows kept."""
        if self.kept is None:
            return dual
        weights = np.zeros(size)
        weights[self.merged] = ops.entries(caps, self.merged)
        weights[self.kept] = dual
        return weights


@dataclass(frozen=True)
class Split:
    """A new band, the node's replacement on it, and the duals of the rows kept."""

    band: Band
    replacement: Affine | None
    dual: np.ndarray | None


def split(rows: ScenarioRows, last: Band, dual: np.ndarray | None) -> Split:
    """Make a full pass and split the rows. `dual` belongs to the `last` band, if it had one."""
    node = rows.node
    size, weights = node.input.size, local(row_weights(node))
    is_tail = isinstance(node.function, Tail)
    mergeable = may_merge(rows, last)
    all_duals = None if dual is None else last.weights(weights, size, dual)
    whole = Split(
        replace(last, kept=None, merged=no_rows(), sums=None, is_relaxation=True), None, all_duals
    )
    if keeps_too_many(last.reach, size) or not (is_tail or mergeable):
        return whole

    losses, margins = rows.losses() if is_tail or rows.has_kinks else (np.empty(0), None)
    band, guards, boosts = last, no_rows(), np.empty(0)
    if not np.isfinite(losses.sum()):
        return whole
    if is_tail:
        ranking = _Ranking(losses, weights)
        unsettled = no_rows()
        if dual is not None:
            band, unsettled = _after_crossings(ranking, last, dual)
        near, above = ranking.around_threshold(band.reach)
        kept = union(near, union(unsettled, band.pinned))
        if band.guarded and not band.must_relax:
            guards, boosts = ranking.guards(band.reach)
    else:
        kept = no_rows()
        above = np.arange(size) if isinstance(weights, float) else np.flatnonzero(weights)
    if not mergeable:
        kept = union(kept, above)
    elif margins is not None:
        kept = union(kept, above[smallest(margins[above], 2 * band.reach)])
    kept = union(kept, guards)
    if keeps_too_many(kept.size, size):
        return whole
    merged = _without(above, kept, size)
    relaxes = (rows.expansion_is_below or not merged.size) and not guards.size
    band = replace(band, kept=kept, merged=merged, is_relaxation=relaxes)
    kept_weights = ops.entries(weights, kept)
    if guards.size:
        kept_weights = ops.full(kept_weights, kept.size)
        kept_weights[np.searchsorted(kept, guards)] *= boosts
    carried = None if all_duals is None else all_duals[kept]
    used = weights * merged.size if isinstance(weights, float) else float(weights[merged].sum())
    sums = _merged_sum(rows, merged, weights, losses, last)
    band, fixed = replace(band, sums=(rows.x, sums)), rows.as_affine(sums)
    argument = rows.take(kept).affine if kept.size else None
    return Split(band, replacement(node, fixed, used, argument, kept_weights), carried)


def _merged_sum(
    rows: ScenarioRows, merged: np.ndarray, weights: simplex.Caps, losses: np.ndarray, last: Band
) -> Expansion:
    """The expansion of the merged rows: for quadratics, the last one and the rows that changed."""
    if last.sums is not None and rows.expansion_is_exact and losses.size and last.merged.size:
        added = _without(merged, last.merged, losses.size)
        removed = _without(last.merged, merged, losses.size)
        if added.size + removed.size < merged.size / 2:
            then, old = last.sums
            total = old.moved(rows.variables, rows.x - then)
            total.add(rows.expansion(added, weights))
            total.add(rows.expansion(removed, weights).negated())
            # A huge row that has left would have taken the digits of the others with it.
            terms = ops.entries(weights, merged) * losses[merged]
            if abs(total.value - terms.sum()) <= 1e-12 * np.abs(terms).sum():
                return total
    return rows.expansion(merged, weights)


def may_merge(rows: ScenarioRows, band: Band) -> bool:
    return rows.can_merge and (rows.expansion_is_below or not band.must_relax)


def keeps_too_many(count: int, size: int) -> bool:
    return count > _MOST_KEPT * size


def replacement(
    node: Node, merged: Affine, merged_weight: float, kept: Affine | None, weights: simplex.Caps
) -> Affine:
    """A node as its merged rows plus the same function of the rows kept."""
    if kept is None:
        return merged
    if isinstance(node.function, Total):
        function: Total | Tail = Total(weights, kept.size)
    else:
        total = max(1 - merged_weight, 0.0)
        caps = weights if isinstance(weights, float) else np.minimum(weights, max(total, 1))
        function = Tail(kept.size, caps, total)
    return merged + Node(function, kept, node.key).output


def undecided(excess: np.ndarray, caps: simplex.Caps, dual: np.ndarray, band: Band) -> np.ndarray:
    """The places in a band whose dual is most at odds with their side of the threshold."""
    regret = np.where(excess > 0, caps - dual, -dual) * excess
    return worst(regret, band.reach * (1 if band.guarded else 3))


class _Ranking:
    """The rows of a tail by their places above and below its threshold."""

    def __init__(self, losses: np.ndarray, caps: simplex.Caps) -> None:
        self.losses, self.caps = losses, caps
        if isinstance(caps, np.ndarray):
            self.level = simplex.threshold(losses, caps)
            self.losses = np.where(caps > 0, losses, -np.inf)
            self.above = np.flatnonzero(self.losses > self.level)
        else:
            top = self._top(int(1 / caps) + 2)
            self.level = simplex.threshold(losses[top], caps)
            self.above = top[losses[top] > self.level]

    def _top(self, count: int) -> np.ndarray:
        """Rows that include the `count` largest, from a cut-off that a few losses suggest."""
        losses = self.losses
        few = losses[:: losses.size // 4000 | 1]
        expected = count * few.size / losses.size
        cutoff = _kth_largest(few, int(expected + 4 * expected**0.5) + 4)
        rows = np.flatnonzero(losses >= max(cutoff, -np.finfo(float).max))
        return rows if rows.size >= count else np.flatnonzero(losses > -np.inf)

    def around_threshold(self, reach: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows within `reach` places of the threshold, ties included, and those above them."""
        place = self.above.size + 1
        rows = self._top(place + reach)
        values = self.losses[rows]
        low, high = _kth_largest(values, place + reach), _kth_largest(values, place - reach)
        return rows[(values >= low) & (values <= high)], rows[values > high]

    def guards(self, reach: int) -> tuple[np.ndarray, np.ndarray]:
        """Ever thinner samples of the rows below the band, and how many rows each stands for."""
        place = self.above.size + 1
        rows = self._top(place + GUARD_STRATA[-1][0] * reach)
        values = self.losses[rows]
        ceiling = _kth_largest(values, place + reach)
        samples, boosts = [], []
        for depth, stride in GUARD_STRATA:
            floor = _kth_largest(values, place + depth * reach)
            samples.append(rows[(floor < values) & (values < ceiling)][::stride])
            boosts.append(np.full(samples[-1].size, float(stride)))
            ceiling = floor
        return np.concatenate(samples), np.concatenate(boosts)


def _after_crossings(ranking: _Ranking, last: Band, dual: np.ndarray) -> tuple[Band, np.ndarray]:
    """The band widened for the rows that crossed, and its own rows whose weight is unsettled."""
    losses, level, caps = ranking.losses, ranking.level, ranking.caps
    kept = np.arange(losses.size) if last.kept is None else last.kept
    unsettled = kept[undecided(losses[kept] - level, ops.entries(caps, kept), dual, last)]
    if last.kept is None:
        return last, unsettled
    risen = _without(ranking.above, np.concatenate([kept, last.merged]), losses.size)
    crossed = np.concatenate([risen, last.merged[losses[last.merged] < level]])
    regret = ops.entries(caps, crossed) * np.abs(losses[crossed] - level)
    pinned = union(last.pinned, crossed[worst(regret, last.reach // 2)])
    reach = max(last.reach, min(3 * crossed.size, int(0.1 * losses.size)))
    return replace(last, reach=reach, pinned=pinned), unsettled


def _kth_largest(values: np.ndarray, k: int) -> float:
    rank = min(max(values.size - k, 0), values.size - 1)
    return float(np.partition(values, rank)[rank])


def smallest(values: np.ndarray, count: int) -> np.ndarray:
    if values.size <= count:
        return np.arange(values.size)
    return np.flatnonzero(values <= np.partition(values, count)[count])


def worst(regret: np.ndarray, count: int) -> np.ndarray:
    places = np.flatnonzero(regret > 0)
    if places.size <= count:
        return places
    return places[np.argpartition(-regret[places], count)[:count]]


def union(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The rows of both, once each and ascending. `first` alone is returned as it is."""
    if not second.size:
        return first
    both = np.sort(np.concatenate([first, second]), kind="stable")
    return both[np.append(True, both[1:] != both[:-1])]


def _without(rows: np.ndarray, unwanted: np.ndarray, size: int) -> np.ndarray:
    wanted = np.ones(size, bool)
    wanted[unwanted] = False
    return rows[wanted[rows]]
