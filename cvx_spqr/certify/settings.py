"""The options of solver="SPQR", and its clock."""

import dataclasses
import math
import time
from typing import ClassVar

import cvxpy as cp

from cvx_spqr.solvers.settings import Settings


@dataclasses.dataclass(frozen=True)
class Options(Settings):
    """`max_iter` counts relaxations. A proof allows no smoothing, so `mu` is not an option."""

    eps: float = 1e-7
    max_iter: int = 200
    exact_solver: str | None = None
    mu: ClassVar[None] = None  # type: ignore[misc]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.exact_solver is None:
            return
        name = str(self.exact_solver).upper()
        choices = [solver for solver in cp.installed_solvers() if not solver.startswith("SPQR")]
        if name not in choices:
            raise ValueError(
                f"The option exact_solver must be one of {', '.join(choices)}, "
                f"not {self.exact_solver!r}."
            )
        object.__setattr__(self, "exact_solver", name)


class Clock:
    """The time since a solve began, and the time that its limit leaves."""

    def __init__(self, limit: float | None) -> None:
        self._start = time.perf_counter()
        self._limit = math.inf if limit is None else limit

    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    def left(self) -> float:
        return max(self._limit - self.elapsed(), 0.0)

    def expired(self) -> bool:
        return self.left() == 0
