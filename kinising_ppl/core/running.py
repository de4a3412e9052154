"""How work runs: compiled code, threads and progress bars."""

import hashlib
import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import torch
from tqdm.auto import tqdm

Item = TypeVar("Item")
Value = TypeVar("Value")


def compiled(*, reorder: bool = True, inline: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile with numba: without the interpreter lock, and cached on disk where some folder is writable.

    `reorder` lets sums and products be reassociated, which vectorises them. Infinities and NaN keep their meaning.
    """
    import numba

    def decorate(function: Callable[..., Any]) -> Any:
        # numba notices edits only in a function's own file, so the cache's name carries the files of its callees.
        sources = {inspect.getfile(function)}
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


def thread_map(function: Callable[[Item], Value], items: Sequence[Item], *, threaded: bool = True) -> Iterator[Value]:
    """`map` in order, on as many threads as torch may use."""
    n_threads = min(torch.get_num_threads(), len(items)) if threaded else 1
    if n_threads <= 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(n_threads) as pool:
        yield from pool.map(function, items)


def progress_bar(items: Iterable[Any] | None, label: str, show: bool, total: int | None = None) -> Any:
    """A bar on stderr, drawn only when asked for and when stderr is a terminal or a notebook."""
    return tqdm(items, desc=label, total=total, leave=False, disable=None if show else True, delay=0.5)
