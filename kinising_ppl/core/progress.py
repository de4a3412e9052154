"""Progress bars, and the notice that code is being compiled."""

import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import TypeVar

from tqdm.auto import tqdm

Item = TypeVar("Item")


def _in_notebook() -> bool:
    return "ipykernel" in type(sys.stderr).__module__


def _is_watched() -> bool:
    return _in_notebook() or sys.stderr.isatty()


def progress_bar(items: Iterable[Item] | None, label: str, show: bool, total: int | None = None) -> "tqdm[Item]":
    """A bar on stderr, drawn only when asked for and when stderr is a terminal or a notebook."""
    return tqdm(items, desc=label, total=total, leave=False, disable=not (show and _is_watched()), delay=0.5)


def stage(label: str) -> "tqdm[None]":
    """A context that names work which has no steps to count."""
    return tqdm(desc=label, bar_format="{desc} ...", leave=False, disable=not _is_watched())


@cache
def announce_compilation() -> None:
    """Say, once in a process, why nothing seems to happen."""
    stream = sys.stderr if _in_notebook() else sys.__stderr__
    if stream is not None:
        message = "kinising-ppl is compiling its kernels, which can take 40 s. They are cached for later runs."
        print(message, file=stream, flush=True)


def _add_one(path: Path | None) -> None:
    if path is not None:
        with suppress(OSError), path.open("ab") as file:  # a worker on another machine has no such file
            file.write(b".")


@contextmanager
def shared_progress(label: str, show: bool, total: int) -> Iterator[Callable[[], None]]:
    """Yield a function that moves one bar on, from whichever process calls it.

    A notebook shows nothing that a worker prints. So each call adds a byte to a file, whose size this process watches.
    """
    with progress_bar(None, label, show, total) as bar:
        if bar.disable:
            yield partial(_add_one, None)
            return
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "count"
            path.touch()
            finished = threading.Event()

            def watch() -> None:
                while not finished.wait(0.2):
                    bar.update(path.stat().st_size - bar.n)

            watcher = threading.Thread(target=watch, daemon=True)
            watcher.start()
            try:
                yield partial(_add_one, path)
            finally:
                finished.set()
                watcher.join()
                bar.update(path.stat().st_size - bar.n)
