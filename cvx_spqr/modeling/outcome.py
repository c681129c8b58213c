"""What one of our solvers hands back, before anything is written into the user's problem."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass
class Outcome:
    """A solve's result in the user's sense and units.

    `primal` is keyed by variable id and `dual` by constraint id, in cvxpy's shapes and signs.
    Without an optimum `primal` is empty, and `dual` holds the proof.
    """

    status: str
    value: float
    primal: dict[int, np.ndarray] = field(default_factory=dict)
    dual: dict[int, np.ndarray] = field(default_factory=dict)
    iterations: int = 0
    setup_time: float = 0.0
    solve_time: float = 0.0
    extra_stats: dict[str, Any] = field(default_factory=dict)


def scaled_dual(dual: Any, factor: float) -> Any:
    """A multiple of one constraint's dual. That of a cone comes in parts."""
    if isinstance(dual, list | tuple):
        return [scaled_dual(part, factor) for part in dual]
    if dual is None:
        return None
    return factor * dual if factor else np.zeros_like(dual)
