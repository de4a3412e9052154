"""Divide work among threads. Compiled kernels release the interpreter lock, so they run side by side."""

import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import TypeVar

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")
_THREAD_NAME = "kinising"
ROWS_IN_A_CHUNK = 2048
ITEMS_AHEAD = 3  # for each thread


@cache
def _pool(n_threads: int, _process: int) -> ThreadPoolExecutor:
    """Kept between calls, since a new thread often starts on a core that is busy. A forked process needs its own."""
    return ThreadPoolExecutor(n_threads, _THREAD_NAME)


def thread_map(function: Callable[[Item], Value], items: Sequence[Item], *, threaded: bool = True) -> Iterator[Value]:
    """`map` in order, on as many threads as torch may use."""
    n_threads = torch.get_num_threads()
    if not threaded or min(n_threads, len(items)) <= 1 or threading.current_thread().name.startswith(_THREAD_NAME):
        yield from map(function, items)
        return
    n_here = 1 if len(items) <= n_threads else 0  # this thread is awake already, which counts for a short job
    pool = _pool(n_threads, os.getpid())
    waiting = iter(items[n_here:])
    # Only a few items run ahead of the caller, so that finished results do not pile up in memory.
    futures = deque(pool.submit(function, item) for item in itertools.islice(waiting, ITEMS_AHEAD * n_threads))
    try:
        yield from map(function, items[:n_here])
        while futures:
            yield futures[0].result()
            futures.popleft()
            futures.extend(pool.submit(function, item) for item in itertools.islice(waiting, 1))
    finally:  # after an error or Ctrl-C, no work may go on behind the caller's back
        wait([future for future in futures if not future.cancel()])


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that compiled code calls, so that its threads can be limited)

    return ThreadpoolController().select(user_api="blas")


def single_threaded_blas() -> AbstractContextManager[object]:
    """Our own threads divide the work, so BLAS must not start more. The old setting comes back on exit."""
    busy = any(library.num_threads > 1 for library in _controller().lib_controllers)
    return _controller().limit(limits=1) if busy else nullcontext()


def in_chunks(work: Callable[[np.ndarray], Value], rows: np.ndarray) -> Iterator[Value]:
    """Map over pieces of the rows that are small enough for the cache, on all threads."""
    with single_threaded_blas():
        yield from thread_map(work, np.split(rows, range(ROWS_IN_A_CHUNK, len(rows), ROWS_IN_A_CHUNK)))
