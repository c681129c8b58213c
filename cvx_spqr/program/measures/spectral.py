"""A weighted sum of sorted losses: duals in the permutahedron of the weights."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from cvx_spqr.program import kernels
from cvx_spqr.program.functions.function import Curvature, Local
from cvx_spqr.program.measures.measure import RiskMeasure, RowWeights
from cvx_spqr.remote import Remote, local
from cvx_spqr.risk.spectra import Spectrum

# With more moves than this, sorting afresh is faster.
_MOVES_PER_ROW = 12


class Spectral(RiskMeasure):
    """The spectral risk of one group of rows."""

    has_small_form = False

    def __init__(self, width: int, spectrum: Spectrum, probabilities: RowWeights | Remote) -> None:
        self.width, self.spectrum, self.row_weights = width, spectrum, probabilities
        #: The order of the last evaluation. Near an optimum few rows change places.
        self._order: np.ndarray | None = None

    def on_rows(self, size: int, weights: RowWeights) -> "Spectral":
        shares = weights / weights.sum() if isinstance(weights, np.ndarray) else 1 / size
        return Spectral(size, self.spectrum, shares)

    @cached_property
    def _even(self) -> np.ndarray:
        """The weights by rank, were the rows equally likely."""
        return self.spectrum.of_sorted(np.ones(self.width))

    def weighted_rows(self) -> float:
        return 1 / float(self._even @ self._even)

    def _ranked(self, levels: np.ndarray) -> tuple[np.ndarray, RowWeights, np.ndarray]:
        """The possible rows from the least level up, their probabilities and their weights."""
        order = None if self._order is None else self._order.copy()
        if (
            order is None
            or np.isnan(levels.sum())
            or not kernels.resort(order, levels, _MOVES_PER_ROW * order.size)
        ):
            order = np.argsort(levels)
        self._order = order
        return self._in_order(order)

    def _in_order(self, order: np.ndarray) -> tuple[np.ndarray, RowWeights, np.ndarray]:
        probabilities = local(self.row_weights)
        if isinstance(probabilities, float):
            return order, probabilities, self._even
        order = order[probabilities[order] > 0]
        return order, probabilities[order], self.spectrum.of_sorted(probabilities[order])

    def exact(self, z: np.ndarray) -> Local:
        order, _, weights = self._ranked(z)
        dual = np.zeros(z.size)
        dual[order] = weights
        return self.jvp(dual, np.where(dual > 0, z, 0)), dual

    def smoothing(self, z: np.ndarray, span: np.ndarray) -> np.ndarray:
        shares = self._shares(z.size)
        return (shares @ span) / (self._even[-1] * self.width * np.maximum(shares, 1e-30))

    def nearest(self, dual: np.ndarray) -> np.ndarray:
        zeros = np.zeros(dual.size)
        return self.smoother(dual, self.smoothing(zeros, zeros + 1))(zeros)[1]

    def smoother(self, centre: np.ndarray, mu: np.ndarray) -> Callable[[np.ndarray], Local]:
        """One sort and one isotonic regression. It needs `mu` inverse to the probabilities."""
        lifts, is_even = mu * centre, isinstance(self.row_weights, float)
        heaviest, ones = centre.argmax(), np.ones(centre.size)

        def smoothed(z: np.ndarray) -> Local:
            if not np.isfinite(z.sum()):
                return self.exact(z)
            levels = z - z[heaviest] + lifts
            order, probabilities, weights = self._ranked(levels)
            stiffness = mu[0] if is_even else mu[order]
            excess = levels[order] - stiffness * weights
            edges = isotonic_regression(excess, weights=None if is_even else probabilities).blocks
            masses = ones if is_even else probabilities
            dual = kernels.share_within_runs(z, centre, mu, order, weights, masses, edges)
            return self.penalised(z, dual, centre, mu)

        return smoothed

    def curvature(
        self, z: np.ndarray, slope: np.ndarray, mu: np.ndarray | None
    ) -> Curvature | None:
        """The true one removes each run's mean. This one, between neighbours, is flat alike."""
        if mu is None:
            return None
        order, _, weights = self._in_order(
            np.argsort(slope * mu) if self._order is None else self._order
        )
        # A run ends where the duals so far add up to the weights of their ranks.
        is_joined = np.cumsum(slope[order] - weights)[:-1] > 1e-9 * self._even[-1]
        # Sorted neighbours may be copies of one row, as in a bootstrap. A chain in random order is
        # right on average, and links between rows of like weight lose least.
        places = np.flatnonzero(np.append(is_joined, False) | np.append(False, is_joined))
        runs, joined = np.append(0, np.cumsum(~is_joined))[places], order[places]
        chance = np.random.default_rng(0).random(places.size)
        is_even = isinstance(self.row_weights, float)
        joined = joined[
            np.argsort(runs + chance) if is_even else np.lexsort((chance, mu[joined], runs))
        ]
        rows, neighbours = joined[:-1][np.diff(runs) == 0], joined[1:][np.diff(runs) == 0]
        stiffness, partners = np.zeros(z.size), np.arange(z.size)
        stiffness[rows], partners[rows] = 1 / (mu[rows] + mu[neighbours]), neighbours
        return Curvature(stiffness, partners=partners)
