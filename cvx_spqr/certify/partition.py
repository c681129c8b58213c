"""Which scenarios of a tail stay single, and how the others are grouped.

Any choice gives a relaxation, so nothing here bears on the proof, only on its speed. The rows
nearest the quantile at the centre stay single. The others share a group if they have been on
the same side of the quantile at the centre and at each recent probe.
"""

import collections

import numpy as np
import scipy.sparse as sp

from cvx_spqr.certify.relaxation import Block, every_row, single_rows
from cvx_spqr.certify.skeleton import Tail, width
from cvx_spqr.certify.tangent import Tangent
from cvx_spqr.modeling.trees import Evaluator

# At a vertex, about one row a variable ties at the quantile.
_ROWS_PER_INPUT = 2
_SPARE_ROWS = 40


def _renumbered(labels: np.ndarray) -> np.ndarray:
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]


class Partition:
    """The state of one tail between relaxations. `memory` is the number of probes it keeps."""

    def __init__(self, tail: Tail, memory: int | None, rng: np.random.Generator) -> None:
        self._tail, self._rng = tail, rng
        self._band = float(
            _ROWS_PER_INPUT * width(tail.rows) + _SPARE_ROWS if tail.rows else tail.size
        )
        self._probes: collections.deque[np.ndarray] = collections.deque(maxlen=memory)
        self._pinned = np.zeros(tail.size, bool)

    @property
    def is_whole(self) -> bool:
        """Whether merging the rest would save too little."""
        return 2 * self._band >= self._tail.size

    def widen(self, factor: float) -> None:
        self._band *= factor

    def note(self, losses: np.ndarray) -> None:
        """Remember the losses at a point where the relaxation was too optimistic."""
        outside = np.flatnonzero(np.isinf(losses))
        self._pinned[self._rng.permutation(outside)[: int(self._band)]] = True
        self._probes.append((losses > self._tail.threshold(losses)) | np.isinf(losses))

    def blocks(self, centre: Evaluator, curved: bool) -> list[Block]:
        tail = self._tail
        if tail.rows is None or self.is_whole:
            return every_row(tail)
        tangent = Tangent(tail.rows, centre)
        losses = np.where(tangent.rough, np.inf, tangent.values)
        threshold = tail.threshold(losses)
        above, possible = losses > threshold, tail.row_caps > 0
        single = self._pinned | tangent.rough
        single[self._nearest(tangent, threshold, possible & ~single)] = True
        if not tangent.has_slopes:
            # With no tangents to merge, the rows that stay below the quantile are left out.
            single |= np.any([losses >= threshold, *self._probes], axis=0)
            return [single_rows(tail, np.flatnonzero(single & possible))]
        if self._probes and np.count_nonzero(crossed := self._probes[-1] != above) <= self._band:
            self._pinned |= crossed
            single |= crossed
        chosen, merged = np.flatnonzero(single & possible), np.flatnonzero(~single & possible)
        blocks = [single_rows(tail, chosen)] if chosen.size else []
        return blocks + (self._groups(tangent, merged, above, curved) if merged.size else [])

    def _nearest(self, tangent: Tangent, threshold: float, eligible: np.ndarray) -> np.ndarray:
        """The rows that the least change would move across the quantile or a kink."""
        gap, kink = np.abs(tangent.values - threshold), tangent.kink
        distance = np.where(tangent.values >= threshold, np.minimum(gap, kink), gap)
        if not self._tail.is_mean:
            distance = np.where(tangent.flat & (kink < np.inf), gap + kink, distance)
        rows, count = np.flatnonzero(eligible & (distance < np.inf)), int(self._band)
        if rows.size <= count:
            return rows
        distance = distance[rows]
        edge = np.partition(distance, count)[count]
        inside, tied = rows[distance < edge], rows[distance == edge]
        return np.r_[inside, self._rng.choice(tied, count - inside.size, replace=False)]

    def _groups(
        self, tangent: Tangent, merged: np.ndarray, above: np.ndarray, curved: bool
    ) -> list[Block]:
        labels = _renumbered(above[merged].astype(int))
        for side in self._probes:
            labels = _renumbered(2 * labels + side[merged])
        row_caps = self._tail.row_caps[merged]
        caps = np.bincount(labels, row_caps)
        shape = (caps.size, self._tail.size)
        members = sp.csc_array((row_caps / caps[labels], (labels, merged)), shape)
        losses = tangent.rows.combined(members).expression()
        mass_above = np.bincount(labels, row_caps * above[merged])
        bends = [bend for bend in tangent.bends if curved or bend.is_global]
        if not bends or not mass_above.any():
            return [Block(losses, caps, members)]
        # The heaviest group above the quantile keeps its curvature.
        top = np.arange(caps.size) == np.argmax(mass_above)
        weights = members.T @ (1.0 * top)
        gains = sum(bend.expression(weights, tangent.centre) for bend in bends)
        blocks = [
            Block(losses[top] + gains, caps[top], members[top], [(b, weights) for b in bends])
        ]
        return blocks + ([Block(losses[~top], caps[~top], members[~top])] if caps.size > 1 else [])
