"""How work runs: compiled code and threads."""

import hashlib
import inspect
import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch

from kinising_ppl.core.progress import announce_compilation

Item = TypeVar("Item")
Value = TypeVar("Value")
_THREAD_NAME = "kinising"
ITEMS_AHEAD = 3  # for each thread


def compiled(*, reorder: bool = True, inline: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile with numba: without the interpreter lock, and cached on disk where some folder is writable.

    `reorder` lets sums and products be reassociated, which vectorises them. Infinities and NaN keep their meaning.
    """
    import numba

    from kinising_ppl.core import lanes

    def decorate(function: Callable[..., Any]) -> Any:
        # numba notices edits only in a function's own file, so the cache's name carries the files of its callees.
        sources = {inspect.getfile(function), lanes.__file__}
        for name in function.__code__.co_names:
            sources |= getattr(function.__globals__.get(name), "source_files", set())
        digest = hashlib.sha256(b"".join(Path(source).read_bytes() for source in sorted(sources)))
        function.__qualname__ += "_" + digest.hexdigest()[:8]
        options: dict[str, Any] = {
            "nogil": True,
            "error_model": "numpy",
            "fastmath": {"contract", "reassoc", "nsz"} if reorder else {"contract"},
            "forceinline": inline,
        }
        try:
            dispatcher = numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no writable folder for the cache
            dispatcher = numba.njit(**options)(function)
        dispatcher.source_files = sources
        _listen_for_compilation()
        return dispatcher

    return decorate


@cache
def _listen_for_compilation() -> None:
    """numba raises this event only when its cache has no entry."""
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, started: event.Event) -> None:
            if hasattr(started.data["dispatcher"], "source_files"):
                announce_compilation()

        def on_end(self, _ended: event.Event) -> None:
            pass

    event.register("numba:compile", Listener())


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
    n_here = int(len(items) <= n_threads)  # this thread is awake already, which counts for a short job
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
