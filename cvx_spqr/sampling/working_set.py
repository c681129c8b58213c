"""The rows and columns on which a solve works, and how they follow its solutions."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from cvx_spqr.evidence.iterate import Iterate
from cvx_spqr.program.functions.linear import Product
from cvx_spqr.program.graph import Affine, Node, Program, ordered
from cvx_spqr.program.simplify import folded
from cvx_spqr.runtime.tuning import tuning
from cvx_spqr.sampling.bands import Band
from cvx_spqr.sampling.columns import Columns
from cvx_spqr.sampling.lagrangian import Lagrangian
from cvx_spqr.sampling.peaks import Drawdowns
from cvx_spqr.sampling.samples import on_sample, sums_scenarios, weighted_rows
from cvx_spqr.sampling.sizing import EXACT, Sizing, crossing_rows, rank
from cvx_spqr.sampling.sources import Sources

Bands = dict[Hashable, Band]


@dataclass(frozen=True)
class Reduction:
    """A program on fewer rows, and an iterate in its terms.

    Unless it is a sample, it has the value and gradient of the whole at that point.
    """

    program: Program
    iterate: Iterate
    bands: Bands
    rows: int
    is_sample: bool = False
    #: Whether candidate peaks stand for a drawdown, and whether this pass has added some.
    has_peaks: bool = False
    has_new_peaks: bool = False

    @property
    def is_relaxation(self) -> bool:
        return not self.is_sample and all(band.is_relaxation for band in self.bands.values())

    @property
    def is_whole(self) -> bool:
        is_split = self.is_sample or self.has_peaks
        return not is_split and all(band.kept is None for band in self.bands.values())


def has_many_columns(program: Program) -> bool:
    """Whether dense data is so wide that fixing variables at their kinks is worth some rounds."""
    data = (node.function.data for node in program.nodes if isinstance(node.function, Product))
    shapes = [matrix.shape for matrix in data if isinstance(matrix, np.ndarray)]
    wide = (
        height * width * min(height, width)
        for height, width in shapes
        if width > 3 * tuning.first_columns
    )
    return sum(wide) > tuning.costly_gram


def _sums_data(node: Node, program: Program) -> bool:
    """Whether a node sums scenarios. A penalty on each variable is a matter for the columns."""
    if not sums_scenarios(node):
        return False
    parts = ordered([node], {program.x})
    if not all(part.function.is_rowwise for part in parts):
        return False
    return node.input.size > program.x.size or any(isinstance(p.function, Product) for p in parts)


class WorkingSet:
    """Makes the reductions of one program. `columns` are those to solve the next one on."""

    def __init__(
        self,
        program: Program,
        rng: np.random.Generator,
        *,
        must_relax: bool = False,
        sizing: Sizing = EXACT,
    ) -> None:
        self.whole_program, self._rng, self._must_relax = program, rng, must_relax
        program = replace(program, reduces_nonnegative=program.is_nonnegative)
        # At a random point, unlike at zero, the days do not tie.
        anywhere = program.clip(np.random.default_rng(0).random(program.x.size))
        self._drawdowns = Drawdowns(program, anywhere, sizing.weighted_days)
        program = self.program
        self._origin = program.clip(np.zeros(program.x.size))
        self.columns, self.screens_columns = Columns.every(program), has_many_columns(program)
        self.start_from(self._origin)
        self.size_for(sizing)
        self._sources = Sources(program.x, rng)
        #: The share of the rows in the last sample, and the larger samples that are yet to come.
        self.share = 1.0
        self._samples: list[tuple[float, Program]] = []

    def size_for(self, sizing: Sizing) -> None:
        """Choose the nodes that get samples and bands."""
        program, self._sizing = self.program, sizing
        sums = [node for node in program.nodes if _sums_data(node, program)]
        tall = [node for node in sums if node.input.size >= sizing.long_rows]
        self._ranks = {node.key: rank(node, program) for node in tall}
        self.nodes = {
            node.key: node
            for node in tall
            if node.input.size >= sizing.long_rows_per_column * self.freedom(node.key)
        }
        self._other_rows = sum(node.input.size for node in sums if node.key not in self.nodes)

    @property
    def program(self) -> Program:
        """The program on all its rows, with the candidate peaks so far in place of drawdowns."""
        return self._drawdowns.program

    @property
    def has_peaks(self) -> bool:
        return bool(self._drawdowns)

    @property
    def has_too_many_peaks(self) -> bool:
        """Whether the chain of a drawdown would now be smaller than its candidate peaks."""
        return self._drawdowns.is_crowded

    @property
    def is_partial(self) -> bool:
        """Whether anything can be left out of a solve."""
        return bool(self.nodes or self.screens_columns or self._drawdowns)

    def start_from(self, x: np.ndarray) -> None:
        """Free the variables that are off their kinks at a point, and a few others."""
        if self.screens_columns:
            self.columns = Columns.some(self.program, x, tuning.first_columns, self._rng)

    def free_all_columns(self) -> None:
        self.columns, self.screens_columns = Columns.every(self.program), False

    def freedom(self, key: Hashable) -> int:
        return min(self.columns.active, self._ranks[key])

    def _columns_for(self, key: Hashable) -> float:
        """The free variables that one node must hold down. Several nodes share that work."""
        return min(self.columns.active / len(self.nodes) ** self._sizing.sharing, self._ranks[key])

    @property
    def least_half_width(self) -> int:
        """The half-width below which no band of the neediest node is narrowed."""
        return max(map(self._least_half_width, self.nodes), default=self._sizing.half_width)

    def _least_half_width(self, key: Hashable) -> int:
        sizing = self._sizing
        shared = max(sizing.half_width / len(self.nodes) ** 0.5, EXACT.half_width)
        return int(max(shared, sizing.half_width_per_column * self._columns_for(key)))

    @property
    def noise(self) -> float:
        """About how much a sample as large as the data would misjudge the objective, relatively."""
        rows = max((weighted_rows(node) for node in self.nodes.values()), default=1.0)
        return max(self._ranks.values(), default=self.program.x.size) / rows

    def anywhere(self) -> np.ndarray:
        """A random point within the bounds. Unlike at zero, its losses do not tie."""
        return self.program.clip(self._rng.random(self.program.x.size))

    def whole(self, start: Iterate) -> Reduction:
        rows = sum(node.input.size for node in self.nodes.values())
        return Reduction(self.program, start, {}, rows + self._other_rows)

    def first(self, start: Iterate | None = None) -> Reduction:
        """Where a solve begins that knows nothing of the rows."""
        start = start or Iterate(self._origin)
        if not self.nodes:
            return self.around(start, {})
        *smaller, most = self._shares()
        largest = self._sample(self.program, most)  # remote rows are fetched only once
        self._samples = [(share, self._sample(largest, share / most)) for share in smaller]
        self._samples.append((most, largest))
        self.share, sample = self._samples.pop(0)
        rows = sum(node.input.size for node in sample.nodes if node.key in self.nodes)
        return Reduction(sample, start, {}, rows, is_sample=True)

    def _shares(self) -> list[float]:
        """The share of the rows in each sample, from the first to the last."""
        sizing, nodes = self._sizing, self.nodes
        longest = max(node.input.size for node in nodes.values())
        wanted = sizing.sample_rows / longest
        for key, node in nodes.items():
            columns = self._columns_for(key)
            in_tail = sizing.tail_rows_per_column * max(columns, 50) / weighted_rows(node)
            wanted = max(wanted, in_tail, sizing.sample_rows_per_column * columns / longest)
        shares = [min(wanted, sizing.first_share)]
        while shares[-1] * tuning.sample_growth < tuning.largest_sample:
            shares.append(shares[-1] * tuning.sample_growth)
        most = min(map(self._sources.largest_share, nodes.values()))
        if shares[-1] > most:
            return [*(share for share in shares if share < most / 3), most]
        return shares

    def _sample(self, program: Program, share: float) -> Program:
        def sample(node: Node) -> Affine | None:
            if node.key not in self.nodes:
                return None
            size, columns, sizing = node.input.size, self._columns_for(node.key), self._sizing
            fewest = sizing.sample_rows / 2 / len(self.nodes) ** 0.5
            least = min(max(sizing.sample_rows_per_column * columns, fewest), size / 3)
            drawn = self._sources.sample(node, int(max(share * size, least)))
            return on_sample(node, *drawn, max(columns, 10))

        return folded(program.rewritten(sample))

    def after_sample(self, iterate: Iterate) -> Reduction:
        """Bands on a larger sample, or on all the rows, around the solution on a smaller one."""
        last, is_sample = self.share, bool(self._samples)
        has_new_peaks = not is_sample and self._drawdowns.follow(self.program.clip(iterate.x))
        self.share, source = self._samples.pop(0) if is_sample else (1.0, self.program)
        # Only the duals of the nodes that all rows share still apply.
        shared = {node.key for node in self.program.nodes} - self.nodes.keys()
        duals = {key: dual for key, dual in iterate.duals.items() if key in shared}
        bands = {}
        for node in (node for node in source.nodes if node.key in self.nodes):
            half_width = self._half_width(node, self.share / last, len(self.nodes))
            band = Band(half_width) if is_sample else self._sources.first_band(node, half_width)
            bands[node.key] = replace(band, must_relax=self._must_relax)
        reduction = self._reduced(source, replace(iterate, duals=duals), bands)
        return replace(
            reduction,
            is_sample=is_sample,
            has_peaks=self.has_peaks,
            has_new_peaks=has_new_peaks,
        )

    def _half_width(self, node: Node, growth: float, sharers: int = 1) -> int:
        crossing = crossing_rows(node, self.freedom(node.key) / sharers, growth)
        return max(int(crossing), self._least_half_width(node.key))

    def resumed(
        self, iterate: Iterate, bands: Bands, growth: float, *, stratified: bool = False
    ) -> Reduction:
        """Bands around a point that is as good as the solution on a sample `growth` times smaller.

        The iterate's duals belong to `bands`, which may be those of other data.
        """
        fresh = {}
        self._drawdowns.resume(iterate.duals)
        for key, node in self.nodes.items():
            band = bands.get(key, Band(0)).reopened(self._half_width(node, growth))
            fresh[key] = replace(
                band, must_relax=self._must_relax, stratified=stratified or growth > 1
            )
        duals = {
            key: dual for key, dual in iterate.duals.items() if key in fresh or key not in bands
        }
        return self.around(replace(iterate, duals=duals), fresh)

    def around(self, iterate: Iterate, bands: Bands) -> Reduction:
        """Make a full pass at a point, whose duals belong to these bands."""
        has_new_peaks = self._drawdowns.follow(self.program.clip(iterate.x))
        reduction = self._reduced(self.program, iterate, bands)
        return replace(reduction, has_peaks=self.has_peaks, has_new_peaks=has_new_peaks)

    def _reduced(self, source: Program, iterate: Iterate, last: Bands) -> Reduction:
        if not last:
            return Reduction(source, iterate, {}, self._other_rows)
        x, sources = source.clip(iterate.x), Sources(source.x, self._rng)
        bands, duals, rows = {}, dict(iterate.duals), [self._other_rows]

        def split(node: Node) -> Affine | None:
            if node.key not in last:
                return None
            band = replace(last[node.key], sizing=self._sizing)
            found = sources.split(node, x, band, duals.pop(node.key, (None, None))[1])
            bands[node.key] = found.band
            if found.dual is not None:
                duals[node.key] = (None, found.dual)
            rows.append(node.input.size if found.band.kept is None else found.band.kept.size)
            return found.replacement

        program = folded(source.rewritten(split))
        return Reduction(program, replace(iterate, x=x, duals=duals), bands, sum(rows))

    def resized(self, bands: Bands, factor: float, *, keeps_strata: bool = False) -> Bands:
        """Bands of another width. A stratified sample is of use only while a band is still wide."""
        resized = {}
        for key, band in bands.items():
            least = self._least_half_width(key)
            half_width = max(int(factor * band.half_width), least)
            stratified = keeps_strata and band.stratified and half_width > 3 * least
            resized[key] = replace(band, half_width=half_width, stratified=stratified)
        return resized

    def widened(self, failed: Reduction, ray: np.ndarray | None, *, must_relax: bool) -> Reduction:
        """Wider bands around the same point, with the rows that a ray would carry across."""
        pinned: dict[Hashable, np.ndarray] = {
            key: band.pinned for key, band in failed.bands.items()
        }
        if ray is not None and not failed.is_whole:
            beyond = self.around(replace(failed.iterate, x=ray), failed.bands)
            pinned = {key: band.pinned for key, band in beyond.bands.items()}
            if beyond.has_new_peaks:
                return replace(self.around(Iterate(ray), failed.bands), has_new_peaks=True)
        bands = {
            key: replace(
                band,
                half_width=3 * band.half_width,
                pinned=pinned[key],
                has_failed=True,
                must_relax=band.must_relax or must_relax,
            )
            for key, band in failed.bands.items()
        }
        return self.around(failed.iterate, bands)

    def reprice(
        self, here: Lagrangian, solved: Columns, *, may_fix: bool, growth: float = 1.0
    ) -> float:
        """Choose the next columns from a solution on some, and return what the new may gain."""
        if not self.screens_columns:
            return 0.0
        self.columns, gain = solved.repriced(here, may_fix=may_fix, growth=growth)
        return gain
