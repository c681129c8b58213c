"""The rules of the risk measures, and of the atoms that sort."""

from collections import Counter, defaultdict
from collections.abc import Callable, Container, Hashable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_spqr.compiler import layout
from cvx_spqr.compiler.builder import Builder, Rule
from cvx_spqr.compiler.classes import VECTOR
from cvx_spqr.modeling import atoms, constants
from cvx_spqr.modeling.spectral import EntropicValueAtRisk, SpectralRisk
from cvx_spqr.program import operators as ops
from cvx_spqr.program.functions.function import Function
from cvx_spqr.program.functions.linear import Total
from cvx_spqr.program.graph import Affine, Node, Program, add, stack
from cvx_spqr.program.measures.entropic import Entropic
from cvx_spqr.program.measures.expectile import ExpectileMeasure
from cvx_spqr.program.measures.spectral import Spectral
from cvx_spqr.program.measures.tail import Tail
from cvx_spqr.remote import Remote, local
from cvx_spqr.risk import entropic
from cvx_spqr.risk.simplex import tail_caps
from cvx_spqr.risk.spectra import Spectrum
from cvx_spqr.runtime.tuning import tuning

# A few long groups get a node each, so that each can have its own working set.
_LONG_GROUP = 1000


def by_group(build: Builder, expr: Any, z: Affine, make: Callable[[int], Function]) -> Affine:
    """The function `make(width)` along the atom's axis."""
    runs, width = layout.grouped(z, expr.args[0].shape, getattr(expr, "axis", None))
    function, groups = make(width), runs.size // width
    if width < _LONG_GROUP or not 1 < groups <= width // 20:
        return build.node(expr, function, runs)
    slices = (slice(start, start + width) for start in range(0, runs.size, width))
    return stack([build.node(expr, function, runs.gathered(s), s.start) for s in slices])


def largest(build: Builder, expr: Any, z: Affine, count: float = 1.0) -> Affine:
    """The sum of the `count` largest entries along the atom's axis."""
    count = min(count, z.size // expr.size)
    means = by_group(
        build, expr, z, lambda k: Tail(k, 1 / max(count, 1), is_superquantile=count > 1)
    )
    return means.mapped(float(count))


def _tail(width: int, level: float, weights: Any, penalty: float = 0.0) -> Tail:
    caps_of = partial(tail_caps, width, level)
    caps = weights.mapped(caps_of) if isinstance(weights, Remote) else caps_of(weights)
    return Tail(width, caps, probabilities=weights, penalty=penalty, is_superquantile=not penalty)


def _superquantile(build: Builder, expr: Any) -> Affine:
    make = partial(_tail, level=expr.level, weights=expr.weights, penalty=expr.mu or 0.0)
    return by_group(build, expr, build(expr.args[0]), make)


def _expectile(build: Builder, expr: Any) -> Affine:
    z, p = build(expr.args[0]), expr.level
    probabilities = 1 / z.size if expr.weights is None else expr.weights
    # Each case has its own key, since a Parameter can move between them and their duals differ.
    if p == 1:
        return _superquantile(build, expr)
    if p == 0.5:
        return build.node(expr, Total(probabilities, z.size), z, "mean")
    return build.node(expr, ExpectileMeasure(z.size, p, probabilities), z, "expectile")


def _entropic(build: Builder, expr: Any) -> Affine:
    z, p = build(expr.args[0]), expr.level
    probabilities = 1 / z.size if expr.weights is None else expr.weights
    if p == 0:
        return build.node(expr, Total(probabilities, z.size), z, "mean")
    if 1 - p <= np.min(probabilities):
        return build.node(expr, _tail(z.size, 1.0, expr.weights), z)
    return build.node(expr, Entropic(z.size, entropic.radius(p), probabilities), z, "entropic")


def _spectral(build: Builder, expr: Any, spectrum: Spectrum, weights: Any) -> Affine:
    """A few steps are a tail each, and so have bands. Many are one sort."""
    z, tails, mixture = build(expr.args[0]), spectrum.tails, spectrum.mixture
    probabilities = 1 / z.size if weights is None else weights
    if tails is None or mixture is None or tails.size > _most_tails(build, z.size):
        return build.node(expr, Spectral(z.size, spectrum, probabilities), z, "spectral")
    parts = []
    for tail, share in zip(tails.tolist(), mixture.tolist(), strict=True):
        function = Total(probabilities, z.size) if tail == 1 else _tail(z.size, 1 - tail, weights)
        parts.append(build.node(expr, function, z, tail).mapped(share))
    return add(parts)


def _most_tails(build: Builder, rows: int) -> int:
    sorts = build.merges_levels and rows <= tuning.longest_sort
    return tuning.most_tails if sorts else tuning.most_tails_unsorted


def _dotsort(build: Builder, expr: Any) -> Affine:
    """Sorted weights are a spectrum, less a multiple of the sum if some are negative."""
    z, given = build(expr.args[0]), constants.finite(expr.args[1]).ravel()
    weights = np.sort(np.pad(given, (0, z.size - given.size)))
    counts = z.size - np.flatnonzero(np.diff(weights, prepend=0))
    if counts.size == 2 and counts[1] + 1 == counts[0] < z.size:
        # One sum of a fractional count, which is how cvxpy 1.7 writes `cvar`.
        return largest(build, expr, z, weights.sum() / weights[-1]).mapped(float(weights[-1]))
    least = min(float(weights[0]), 0.0)
    parts = [layout.summed(z, z.size).mapped(least) if least else Affine(1, {})]
    if total := float((weights - least).sum()):
        parts.append(_spectral(build, expr, Spectrum.of_ranks(weights - least), None).mapped(total))
    return add(parts)


def with_levels_merged(build: Builder, program: Program, kept: Container[Hashable]) -> Program:
    """Each sum of many superquantiles of the same losses as one spectral risk.

    The tails whose keys are to be `kept` stay, because someone wants their weights.
    """
    # A maximum adds its base and subtracts it again, which is convex only with the same nodes.
    subtracted = {
        source.key
        for node in program.nodes
        for source, op in node.input.terms.items()
        if isinstance(source.function, Tail) and source.size == 1 and np.min(local(op)) < 0
    }
    # Two mixtures of the same tails have duals of their own.
    mixtures: Counter[Hashable] = Counter()

    def merged(affine: Affine) -> Affine:
        if len(affine.terms) <= tuning.most_tails:
            return affine
        alike = defaultdict(list)
        for node, op in affine.terms.items():
            tail = node.function
            if (
                isinstance(tail, Tail)
                and tail.is_superquantile
                and node.key not in subtracted
                and isinstance(tail.row_weights, float)
            ):
                rows, _, factors = ops.nonzeros(ops.as_matrix(op, node.size))
                if node.size == rows.size == 1 and factors[0] > 0 and node.key not in kept:
                    share = 1 / (tail.row_weights * tail.width)
                    alike[id(node.input), int(rows[0])].append((node, share, factors[0]))
        terms = dict(affine.terms)
        for (_, row), members in alike.items():
            nodes, tails, factors = zip(*members, strict=True)
            losses = nodes[0].input
            if len(members) > _most_tails(build, losses.size):
                spectrum = Spectrum.of_tails(np.minimum(tails, 1), np.array(factors))
                measure = Spectral(losses.size, spectrum, 1 / losses.size)
                terms = {node: op for node, op in terms.items() if node not in nodes}
                place = sum(factors) * (np.arange(affine.size) == row)[:, None]
                mixtures[key := (nodes[0].key, "levels", row)] += 1
                terms[Node(measure, losses, (*key, mixtures[key]))] = place
        return (
            affine
            if terms.keys() == affine.terms.keys()
            else Affine(affine.size, terms, affine.offset)
        )

    return program.rewritten(lambda _: None, merged)


RULES: dict[type, Rule] = {
    type(cp.dotsort(VECTOR, np.ones(2))): _dotsort,
    atoms.Superquantile: _superquantile,
    atoms.SmoothedSuperquantile: _superquantile,
    atoms.Expectile: _expectile,
    EntropicValueAtRisk: _entropic,
    SpectralRisk: lambda build, expr: _spectral(build, expr, expr.spectrum, expr.weights),
}
