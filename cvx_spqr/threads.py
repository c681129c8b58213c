"""Threads: BLAS is held to one during a solve, and blocks of rows are spread over the cores."""

import contextlib
import functools
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401 - loads scipy's BLAS, so that the controller finds it
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# A pass is bound by memory bandwidth, which a few threads use up.
_MOST_WORKERS = 8
# In entries read: more than a block of a pass has, so that its threads start no others.
_WORTH_THREADS = 4_000_000
_POLL_SECONDS = 0.1


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _Hold:
    """The limit on BLAS is global, and only the thread that set it can lift it."""

    def __init__(self) -> None:
        self.workers = 1
        self.limit: Any = None
        self.lock = threading.Lock()

    def reset(self) -> None:
        """A forked child has none of the threads that were solving."""
        if self.limit is not None:
            self.limit.restore_original_limits()
        self.lock, self.limit = threading.Lock(), None


_hold = _Hold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_hold.reset)


@contextlib.contextmanager
def solving() -> Iterator[None]:
    """One BLAS thread and silent floating-point errors, both restored on exit.

    numpy and scipy each load a BLAS, and their idle threads spin against each other.
    """
    with _hold.lock:
        is_owner = _hold.limit is None
        if is_owner:
            # We use as many threads as the user, or joblib, allows BLAS.
            allowed = [library.num_threads for library in _blas().lib_controllers]
            _hold.workers = min(
                max(allowed, default=_MOST_WORKERS), os.cpu_count() or 1, _MOST_WORKERS
            )
            _hold.limit = _blas().limit(limits=1).__enter__()
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        if is_owner:
            with _hold.lock:
                _hold.limit.__exit__(None, None, None)
                _hold.limit = None


def in_parallel(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`function` of each item, in order. No thread outlives the call."""
    if len(items) <= 1 or _hold.workers == 1:
        return [function(item) for item in items]

    def quietly(item: Item) -> Result:
        with np.errstate(all="ignore"):
            return function(item)

    with ThreadPoolExecutor(_hold.workers) as pool:
        return list(pool.map(quietly, items))


def row_parts(matrix: np.ndarray, cost_per_entry: float = 1.0) -> list[slice]:
    """A matrix's rows in one part or, if the work is worth threads, in two."""
    height = len(matrix)
    step = height if matrix.size * cost_per_entry < _WORTH_THREADS else -(-height // 2)
    return [slice(start, start + step) for start in range(0, height, max(step, 1))] or [slice(0, 0)]


def interruptibly(work: Callable[[threading.Event], Result], seconds: float) -> Result | None:
    """The result of native code that ignores signals, or None if it takes over `seconds`.

    It runs in a thread, so that Ctrl-C ends the wait at once. The event then tells it to stop.
    """
    abandoned, pool = threading.Event(), ThreadPoolExecutor(1)
    deadline = time.perf_counter() + seconds
    try:
        future = pool.submit(work, abandoned)
        # Short waits, because on Windows no signal ends one.
        while not wait([future], _POLL_SECONDS).done:
            if time.perf_counter() > deadline:
                return None
        pool.shutdown()
        return future.result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False)
