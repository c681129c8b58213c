"""The working set of one long node: which rows stay, which merge and which drop out."""

from dataclasses import dataclass, field, replace

import numpy as np

from cvx_spqr.program import operators as ops
from cvx_spqr.program.graph import Affine, Node
from cvx_spqr.program.linear import Total
from cvx_spqr.program.tail import Tail
from cvx_spqr.risk import simplex
from cvx_spqr.solvers.sampling import row_weights
from cvx_spqr.solvers.scenario_rows import ScenarioRows

# A band with more than this share of the rows saves too little to be worth its copy.
_MOST_KEPT = 0.35
_NO_ROWS = np.empty(0, np.int64)


@dataclass(frozen=True)
class Band:
    """A split of a node's rows: `kept` as they are, `merged` at full weight, the rest dropped.

    `kept` is None when the node stays whole.
    """

    #: How many rows to keep on each side of the threshold, and near kinks.
    reach: int
    kept: np.ndarray | None = None
    merged: np.ndarray = field(default_factory=_NO_ROWS.copy)
    #: Rows that crossed from far away, and stay in the band from then on.
    pinned: np.ndarray = field(default_factory=_NO_ROWS.copy)
    may_merge: bool = True
    is_relaxation: bool = True

    def reopened(self, reach: int) -> "Band":
        """This split as the start of another solve, without what the last one learnt the hard way."""
        return Band(reach, self.kept, self.merged)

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
    size, weights = node.input.size, row_weights(node)
    is_tail = isinstance(node.function, Tail)
    mergeable = last.may_merge and rows.can_merge
    whole = Split(replace(last, kept=None, merged=_NO_ROWS, is_relaxation=True), None, None)
    if dual is not None:
        whole = replace(whole, dual=last.weights(weights, size, dual))
    if last.reach > _MOST_KEPT * size or not (is_tail or mergeable):
        return whole

    losses, margins = rows.losses() if is_tail or rows.has_kinks else (np.empty(0), None)
    pinned = last.pinned
    if is_tail:
        if not np.isfinite(losses.sum()):
            return whole
        near, above, level = _around_threshold(losses, weights, last.reach)
        if dual is not None:
            undecided, crossed = _disputed(losses, level, weights, last, dual, near, above)
            far = np.setdiff1d(crossed, near, assume_unique=True)
            pinned = _union(pinned, far)
            near = _union(near, undecided)
    else:
        near = _NO_ROWS
        above = np.arange(size) if isinstance(weights, float) else np.flatnonzero(weights)
    kept = _union(near, pinned)
    if margins is not None and mergeable:
        kept = _union(kept, above[_smallest(margins[above], 2 * last.reach)])
    if not mergeable:
        kept = _union(kept, above)
    if kept.size > _MOST_KEPT * size:
        return whole
    merged = _without(above, kept, size)
    relaxes = rows.expansion_is_below or not merged.size
    band = replace(last, kept=kept, merged=merged, pinned=pinned, is_relaxation=relaxes)
    carried = None if whole.dual is None else whole.dual[kept]
    return Split(band, _replacement(rows, band), carried)


def _replacement(rows: ScenarioRows, band: Band) -> Affine:
    node, kept = rows.node, band.kept
    assert kept is not None
    weights = row_weights(node)
    fixed = rows.merged(band.merged, weights)
    if not kept.size:
        return fixed
    if isinstance(node.function, Total):
        function: Total | Tail = Total(ops.entries(weights, kept), kept.size)
    else:
        used = ops.full(ops.entries(weights, band.merged), band.merged.size).sum()
        function = Tail(kept.size, ops.entries(weights, kept), max(float(1 - used), 0.0))
    return fixed + Node(function, rows.take(kept).affine, node.key).output


def _around_threshold(
    losses: np.ndarray, caps: simplex.Caps, reach: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """The rows within `reach` places of the threshold, the rows above those, and the threshold."""
    if isinstance(caps, np.ndarray):
        level = simplex.threshold(losses, caps)
        candidates = np.flatnonzero(caps)
        wanted = np.count_nonzero(losses[candidates] > level) + 1 + reach
        candidates = candidates[losses[candidates] >= _kth_largest(losses[candidates], wanted)]
    else:
        wanted = int(1 / caps) + 1 + reach
        candidates = _at_least_the_largest(losses, wanted)
        level = simplex.threshold(losses[candidates], caps)
    values = losses[candidates]
    low = _kth_largest(values, wanted)
    high = max(_kth_largest(values, wanted - 2 * reach - 1), level)
    return candidates[(values >= low) & (values <= high)], candidates[values > high], level


def _at_least_the_largest(losses: np.ndarray, count: int) -> np.ndarray:
    """Rows that include the `count` largest, found from a cut-off that a few losses suggest."""
    few = losses[:: max(losses.size // 4000, 1) | 1]
    expected = count * few.size / losses.size
    rows = np.flatnonzero(losses >= _kth_largest(few, int(expected + 4 * expected**0.5) + 4))
    return rows if rows.size >= count else np.arange(losses.size)


def _kth_largest(values: np.ndarray, k: int) -> float:
    rank = int(np.clip(values.size - k, 0, values.size - 1))
    return float(np.partition(values, rank)[rank])


def _smallest(values: np.ndarray, count: int) -> np.ndarray:
    if values.size <= count:
        return np.arange(values.size)
    return np.flatnonzero(values <= np.partition(values, count)[count])


def _disputed(
    losses: np.ndarray,
    level: float,
    caps: simplex.Caps,
    last: Band,
    dual: np.ndarray,
    near: np.ndarray,
    above: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Rows whose weight is at odds with their side: those of the last band, and the others."""
    kept = np.arange(losses.size) if last.kept is None else last.kept
    excess = losses[kept] - level
    regret = np.where(excess > 0, ops.entries(caps, kept) - dual, -dual) * excess
    undecided = kept[_worst(regret, last.reach)]
    if last.kept is None:
        return undecided, _NO_ROWS
    risen = _without(
        np.concatenate([above, near]), np.concatenate([kept, last.merged]), losses.size
    )
    risen = risen[losses[risen] > level]
    crossed = np.concatenate([risen, last.merged[losses[last.merged] < level]])
    regret = ops.entries(caps, crossed) * np.abs(losses[crossed] - level)
    return undecided, crossed[_worst(regret, last.reach // 2)]


def _worst(regret: np.ndarray, count: int) -> np.ndarray:
    places = np.flatnonzero(regret > 0)
    return (
        places if places.size <= count else places[np.argpartition(-regret[places], count)[:count]]
    )


def _union(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if not second.size:
        return first
    both = np.sort(np.concatenate([first, second]), kind="stable")
    return both[np.append(True, both[1:] != both[:-1])]


def _without(rows: np.ndarray, unwanted: np.ndarray, size: int) -> np.ndarray:
    wanted = np.ones(size, bool)
    wanted[unwanted] = False
    return rows[wanted[rows]]
