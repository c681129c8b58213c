"""The derivatives that presolve's probes ask for, from the duals of a solve."""

import sys
from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from cvx_spqr.evidence.iterate import SavedDuals
from cvx_spqr.program import operators as ops
from cvx_spqr.program.functions.function import Local
from cvx_spqr.program.functions.linear import RunningSum
from cvx_spqr.program.graph import Affine, Node, Program, ordered, substitute
from cvx_spqr.program.simplify import Batch
from cvx_spqr.program.tape import Tape
from cvx_spqr.sampling.peaks import peaks_among, relaxed

# For a node's key, some entries of its input and their duals.
Pieces = dict[Hashable, list[tuple[np.ndarray, np.ndarray]]]


def by_original_node(saved: SavedDuals) -> Pieces:
    """The duals of batches and of the rows of bands, as parts of the nodes that they came from."""
    pieces: Pieces = defaultdict(list)
    for key, (rows, dual) in saved.items():
        entries = np.arange(dual.size)
        if rows is not None and dual.size:
            assert isinstance(key, tuple)
            key, width = key[1], dual.size // ops.count(rows)
            entries = (ops.indices(rows)[:, None] * width + np.arange(width)).ravel()
        start = 0
        for member, size in key.members if isinstance(key, Batch) else [(key, sys.maxsize)]:
            own = (start <= entries) & (entries < start + size)
            pieces[member].append((entries[own] - start, dual[own]))
            start += size
    return pieces


def _with_own_copies(program: Program, saved: SavedDuals) -> tuple[Program, Pieces]:
    """Each band gives the rows that it reads duals of its own, so a shared node is copied."""
    pieces = by_original_node(saved)
    shared = {key for key, parts in pieces.items() if len(parts) > 1}
    if not shared:
        return program, pieces
    by_band: dict[Hashable, SavedDuals] = defaultdict(dict)
    for key, (rows, dual) in saved.items():
        band = key[0] if rows is not None and isinstance(key, tuple) else None
        by_band[band][key] = rows, dual
    pieces |= by_original_node(by_band.pop(None, {}))

    def rule(reader: Node) -> Affine | None:
        own = by_original_node(by_band.get(reader.key, {}))
        if shared.isdisjoint(own):
            return None
        copies: dict[Node, Affine] = {}
        for node in ordered(reader.input.terms, {program.x}):
            copy = node.reading(substitute(node.input, copies))
            if node.key in shared and node.key in own:
                copy = Node(node.function, copy.input, (reader.key, node.key))
                pieces[copy.key] = own[node.key]
            if copy is not node:
                copies[node] = copy.output
        return reader.reading(substitute(reader.input, copies)).output

    return program.rewritten(rule), pieces


def _scanned(runs: Affine, length: int) -> Affine:
    """Running sums by a scan. As a matrix over the shifts they would take many times the data."""
    return Node(RunningSum(length), runs).output


def derivatives(
    program: Program, shifts: Node, x: np.ndarray, saved: SavedDuals, objective_weight: float
) -> np.ndarray:
    """The Lagrangian's gradient in the `shifts` of the probes. Merged rows take subgradients."""
    program, pieces = _with_own_copies(relaxed(program, peaks_among(saved), _scanned), saved)

    def frozen(node: Node, z: np.ndarray) -> Local:
        value, slope = node.function.exact(z)
        if node.key not in pieces:
            return value, slope
        for entries, dual in pieces[node.key]:
            slope[entries] = dual
        return node.dualised.frozen(z, slope)

    tape, (objective, constraints) = Tape(program.roots, [program.x, shifts]), program.roots
    trace = tape.forward(tape.direct(x, np.zeros(shifts.size)), frozen)
    seeds = {objective: np.array([objective_weight]), constraints: np.ones(constraints.size)}
    return tape.backward(trace, seeds)[shifts]


def derivatives_of_sign(program: Program, shifts: Node) -> np.ndarray:
    """The same gradient where the proof is only that the objective is never negative.

    Zero is then the minorant of each function that gives it that sign, and no constraint has a
    price. The sums and risks above those functions still pass their weights down.
    """

    def floored(node: Node, z: np.ndarray) -> Local:
        if node.function.is_positive:
            return np.zeros(node.size), np.zeros(z.size)
        return node.function.exact(z)

    tape, x = Tape([program.objective], [program.x, shifts]), np.zeros(program.x.size)
    trace = tape.forward(tape.direct(program.clip(x), np.zeros(shifts.size)), floored)
    return tape.backward(trace, {program.objective: np.ones(1)})[shifts]
