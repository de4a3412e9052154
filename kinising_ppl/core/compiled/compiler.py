"""The decorator that compiles a kernel with numba."""

import hashlib
import inspect
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event

from kinising_ppl.core.compiled import lanes
from kinising_ppl.core.data import encoding
from kinising_ppl.core.progress import announce_compilation

Kernel = TypeVar("Kernel", bound=Callable[..., object])


def compiled(*, reorder: bool = True, inline: bool = False) -> Callable[[Kernel], Kernel]:
    """Compile with numba: without the interpreter lock, and cached on disk where some folder is writable.

    `reorder` lets sums and products be reassociated, which vectorises them. Infinities and NaN keep their meaning.
    """

    def decorate(function: Kernel) -> Kernel:
        # numba notices edits only in a function's own file, so the cache's name carries the files of its callees.
        sources = {inspect.getfile(function), lanes.__file__, encoding.__file__}
        for name in function.__code__.co_names:
            sources |= getattr(function.__globals__.get(name), "source_files", set())
        digest = hashlib.sha256(b"".join(Path(source).read_bytes() for source in sorted(sources)))
        digest.update(os.environ.get("NUMBA_BOUNDSCHECK", "").encode())  # nor does it notice that bounds are checked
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

    class Listener(event.Listener):
        def on_start(self, started: event.Event) -> None:
            if hasattr(started.data["dispatcher"], "source_files"):
                announce_compilation()

        def on_end(self, _ended: event.Event) -> None:
            pass

    event.register("numba:compile", Listener())
