"""How work runs: compiled code, threads and progress bars."""

import hashlib
import inspect
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from tqdm.auto import tqdm

Item = TypeVar("Item")
Value = TypeVar("Value")
_THREAD_NAME = "kinising"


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
        return dispatcher

    return decorate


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
    futures = deque(_pool(n_threads, os.getpid()).submit(function, item) for item in items[n_here:])
    try:
        yield from map(function, items[:n_here])
        while futures:
            yield futures[0].result()
            futures.popleft()
    finally:  # after an error or Ctrl-C, no work may go on behind the caller's back
        wait([future for future in futures if not future.cancel()])


def progress_bar(items: Iterable[Any] | None, label: str, show: bool, total: int | None = None) -> Any:
    """A bar on stderr, drawn only when asked for and when stderr is a terminal or a notebook."""
    return tqdm(items, desc=label, total=total, leave=False, disable=None if show else True, delay=0.5)
