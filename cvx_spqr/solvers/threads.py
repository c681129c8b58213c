"""Threads: BLAS is held to one during a solve, and blocks of rows are spread over the cores."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401 - loads scipy's BLAS, so that the controller finds it
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# A pass is bound by memory bandwidth, which a few threads use up.
_MOST_WORKERS = 8


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _Hold:
    """The limit on BLAS is global, so concurrent solves share it and the last one lifts it."""

    def __init__(self) -> None:
        self.workers = 1
        self.limit: Any = None
        self.reset()

    def reset(self) -> None:
        self.lock, self.solves = threading.Lock(), 0


_hold = _Hold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_hold.reset)


@contextlib.contextmanager
def solving() -> Iterator[None]:
    """One BLAS thread and silent floating-point errors, both restored on exit.

    numpy and scipy each load a BLAS, and their idle threads spin against each other.
    """
    with _hold.lock:
        if not _hold.solves:
            # We use as many threads as the user, or joblib, allows BLAS.
            allowed = [library.num_threads for library in _blas().lib_controllers]
            _hold.workers = min(
                max(allowed, default=_MOST_WORKERS), os.cpu_count() or 1, _MOST_WORKERS
            )
            _hold.limit = _blas().limit(limits=1)
        _hold.solves += 1
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _hold.lock:
            _hold.solves -= 1
            if not _hold.solves:
                _hold.limit.restore_original_limits()


def in_parallel(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`function` of each item, in order. No thread outlives the call."""
    if len(items) <= 1 or _hold.workers == 1:
        return [function(item) for item in items]

    def quietly(item: Item) -> Result:
        with np.errstate(all="ignore"):
            return function(item)

    with ThreadPoolExecutor(_hold.workers) as pool:
        return list(pool.map(quietly, items))
