"""What one solve has spent so far, and its record."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from cvx_spqr.evidence.iterate import Result
from cvx_spqr.evidence.optimality import Optimality
from cvx_spqr.evidence.position import Position
from cvx_spqr.runtime.clock import Clock
from cvx_spqr.runtime.log import Log
from cvx_spqr.runtime.settings import Settings
from cvx_spqr.runtime.tuning import tuning


class Run:
    """The settings, counters, clock, random numbers and log of one solve.

    It gives up once `patience` iterations have not gained a digit. While its point is still of no
    use to another method, it waits for `far_patience` iterations if those are more.
    """

    def __init__(
        self,
        settings: Settings,
        *,
        verbose: bool = False,
        sense: float = 1.0,
        patience: float = np.inf,
        far_patience: float = 0,
    ) -> None:
        self.settings, self.log = settings, Log(verbose)
        self.clock = Clock(settings.time_limit)
        self.rng = np.random.default_rng(settings.seed)
        self.iterations = self.full_passes = 0
        #: Which rows the solver is working on, and how many, for the log.
        self.stage, self.rows = "all", 0
        self._sense, self._patience, self._is_far = sense, patience, True
        self._far_patience = max(far_patience, patience)
        #: The error that will count as progress, and the iteration at which the last was reached.
        self._aim, self._last_progress = np.inf, 0

    @property
    def exhausted(self) -> bool:
        patience = self._far_patience if self._is_far else self._patience
        last = min(self.settings.max_iter, self._last_progress + patience)
        return self.clock.expired() or self.iterations >= last

    @contextlib.contextmanager
    def aside(self, stage: str) -> Iterator[None]:
        """Log a side question under its own name."""
        main, self.stage = self.stage, stage
        yield
        self.stage = main

    def record(self, measured: Optimality, stage: str | None = None) -> None:
        entry = {
            "iteration": self.iterations,
            "stage": stage or self.stage,
            "rows": self.rows,
            "objective": self._sense * measured.objective,
            **measured.residuals,
            "time": self.clock.elapsed(),
        }
        self.log.row(entry)
        self._is_far = measured.error > tuning.useful_error or self.stage == "feasibility"
        if measured.error < self._aim and self.stage != "sample":
            self._aim, self._last_progress = measured.error / 10, self.iterations


#: A method takes a position, a tolerance and perhaps a limit on its rounds.
Method = Callable[[Position, Run, float, int | None], Result]
