"""The working set of a drawdown: a few candidate peaks for each stretch of days.

A day's fall is the largest of its falls from every earlier day, so any choice of those relaxes it.
Each day is then an affine row plus the highest candidate of its stretch, and merges like any row.
"""

import functools
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvx_spqr.program import operators as ops
from cvx_spqr.program.functions.drawdown import RunningFall
from cvx_spqr.program.graph import Affine, Node, Program, add
from cvx_spqr.program.measures.tail import Tail
from cvx_spqr.program.scans import multiplied_out, running_sums
from cvx_spqr.program.simplify import folded
from cvx_spqr.program.tape import Tape
from cvx_spqr.runtime.tuning import tuning


@dataclass(frozen=True, eq=False)
class Peaks:
    """Stretches of days by their `firsts`, and pairs of a stretch and one of its candidates.

    A candidate is the number of returns that have come in. It is at most one more than the first
    day of its stretch. This object is part of the keys of its nodes, so duals carry it along.
    """

    key: Hashable
    firsts: np.ndarray
    stretches: np.ndarray
    candidates: np.ndarray

    @classmethod
    def at_starts(cls, node: Node) -> "Peaks":
        assert isinstance(node.function, RunningFall)
        firsts = np.arange(0, node.size, node.function.length)
        return cls(node.key, firsts, np.arange(firsts.size), firsts)

    def stretch_of(self, days: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.firsts, days, side="right") - 1

    def lacks(self, days: np.ndarray, peaks: np.ndarray) -> bool:
        base = int(max(peaks.max(initial=0), self.candidates.max())) + 1
        wanted = np.unique(self.stretch_of(days) * base + peaks)
        return not np.isin(wanted, self.stretches * base + self.candidates).all()

    def with_peaks(self, days: np.ndarray, peaks: np.ndarray) -> "Peaks":
        """Each day with its peak as a candidate. The parts of a stretch keep what it had."""
        firsts = np.union1d(self.firsts, peaks[peaks > self.firsts[self.stretch_of(days)] + 1] - 1)
        shape = (firsts.size, int(max(peaks.max(), self.candidates.max())) + 1)
        old = sp.csr_array((np.ones(self.stretches.size), (self.stretches, self.candidates)), shape)
        places = np.searchsorted(firsts, days, side="right") - 1, peaks
        pairs = old[self.stretch_of(firsts)] + sp.csr_array((np.ones(days.size), places), shape)
        stretches, candidates, _ = ops.stored_entries(pairs)
        return Peaks(self.key, firsts, stretches, candidates.astype(np.int64))

    def falls(self, wealth: Affine) -> Affine:
        """The relaxed drawdowns, from the running sums of all the returns."""
        days = np.arange(wealth.size)
        stretch, anchors = self.stretch_of(days), self.firsts + 1
        counts = np.bincount(self.stretches)
        starts = np.cumsum(counts) - counts
        # Differences within a stretch are far smaller than the sums, and so scale the rows well.
        anchors[counts == 1] = self.candidates[starts[counts == 1]]
        parts = [_difference(wealth, anchors[stretch], days + 1)]
        widths = 2 ** np.ceil(np.log2(counts)).astype(int)
        for width in np.unique(widths[widths > 1]).tolist():
            alike = np.flatnonzero(widths == width)
            pairs = starts[alike, None] + np.arange(width) % counts[alike, None]
            leads = _difference(
                wealth, self.candidates[pairs.ravel()], np.repeat(anchors[alike], width)
            )
            highest = Node(Tail(width, 1.0), leads, (self, width))
            own = np.flatnonzero(widths[stretch] == width)
            layout = np.ones(own.size), (own, np.searchsorted(alike, stretch[own]))
            parts.append(
                highest.output.mapped(ops.compact(sp.csr_array(layout, (days.size, alike.size))))
            )
        return add(parts)


def _difference(wealth: Affine, first: np.ndarray, second: np.ndarray) -> Affine:
    """The sum of the `first` returns less that of the `second`, for each pair of counts."""
    counts = np.column_stack([first, second]).ravel()
    signs = np.tile([1.0, -1.0], first.size) * (counts > 0)
    layout = signs, np.maximum(counts - 1, 0), np.arange(0, counts.size + 1, 2)
    return multiplied_out(wealth.mapped(sp.csr_array(layout, (first.size, wealth.size))))


def peaks_among(keys: Iterable[Hashable]) -> dict[Hashable, Peaks]:
    """The peaks that the keys of some duals refer to, by the key of their drawdown."""
    found, pending = {}, list(keys)
    while pending:
        if isinstance(key := pending.pop(), Peaks):
            found[key.key] = key
        elif isinstance(key, tuple):
            pending += key
    return found


def relaxed(
    program: Program,
    peaks: dict[Hashable, Peaks],
    sums: Callable[[Affine, int], Affine] = running_sums,
) -> Program:
    """The program with candidate peaks in place of the drawdowns that have some."""

    def rule(node: Node) -> Affine | None:
        if node.key not in peaks:
            return None
        return peaks[node.key].falls(sums(node.input, node.size))

    return program.rewritten(rule)


class Drawdowns:
    """Keeps the candidate peaks of a program's drawdowns. They only ever grow."""

    def __init__(self, program: Program, x: np.ndarray, most_share: float) -> None:
        """A drawdown stays whole if, at `x`, more than a share of its days carry weight."""
        self._whole = self.program = program
        self._most_share = most_share
        #: Whether that many days have since needed a peak, as where nearly all falls are zero.
        self.is_crowded = False
        self._nodes = [node for node in program.nodes if isinstance(node.function, RunningFall)]
        self._peaks: dict[Hashable, Peaks] = {}
        self._sums = functools.lru_cache(len(self._nodes))(running_sums)
        if self._nodes:
            self._tape = Tape(program.roots, [program.x])
            wanted = self._wanted(x).items()
            self._nodes = [n for n, (days, *_) in wanted if days.size <= most_share * n.size]
            self._peaks = {node.key: Peaks.at_starts(node) for node in self._nodes}
            self._adopt({node: found for node, found in wanted if node in self._nodes})

    def __bool__(self) -> bool:
        return bool(self._peaks)

    def _wanted(self, x: np.ndarray) -> dict[Node, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The days that carry weight at a point, those that nearly do, and every day's peak."""
        tape, (objective, constraints) = self._tape, self._whole.roots
        trace = tape.forward(tape.direct(x))
        trace.slopes[constraints] = sides = np.ones(constraints.size)
        # Where each day has a limit of its own, only those near it count.
        sides *= _are_near(trace.inputs[constraints], self._whole, self._nodes)
        adjoints = {objective: np.ones(1), constraints: np.ones(constraints.size)}
        tape.cotangents(trace, adjoints)
        wanted = {}
        for node in self._nodes:
            assert isinstance(node.function, RunningFall)
            falls, days = trace.outputs[node], np.flatnonzero(adjoints[node])
            least = tuning.nearly_weighted * falls[days].min(initial=np.inf)
            near = np.flatnonzero(falls >= least) if least else days
            wanted[node] = days, np.union1d(days, near), node.function.peaks(trace.slopes[node])
        return wanted

    def _adopt(self, wanted: dict[Node, tuple[np.ndarray, np.ndarray, np.ndarray]]) -> None:
        for node, (_, near, peaks) in wanted.items():
            if near.size:
                self._peaks[node.key] = self._peaks[node.key].with_peaks(near, peaks[near])
        self.program = folded(relaxed(self._whole, self._peaks, self._sums))

    def resume(self, keys: Iterable[Hashable]) -> None:
        """Take over the peaks of another solve, by the keys of its duals."""
        if found := {key: old for key, old in peaks_among(keys).items() if key in self._peaks}:
            self._peaks |= found
            self._adopt({})

    def follow(self, x: np.ndarray) -> bool:
        """Give `program` the whole one's value and gradient at a point. Say if that changed it."""
        if not self._peaks:
            return False
        wanted = self._wanted(x)
        lacking = {
            node: found
            for node, found in wanted.items()
            if self._peaks[node.key].lacks(found[0], found[2][found[0]])
        }
        if lacking:
            self.is_crowded |= any(
                days.size > self._most_share * node.size for node, (days, *_) in lacking.items()
            )
            self._adopt(lacking)
        return bool(lacking)


def _are_near(sides: np.ndarray, program: Program, drawdowns: list[Node]) -> np.ndarray:
    """The constraints that read no drawdown directly, or whose room is small beside the most."""
    terms, direct = program.constraints.input.terms, np.zeros(sides.size, bool)
    for node in filter(terms.__contains__, drawdowns):
        direct |= ops.row_counts(ops.as_matrix(terms[node], node.size)) > 0
    return ~direct | (sides >= (1 - tuning.nearly_weighted) * sides[direct].min(initial=0.0))
