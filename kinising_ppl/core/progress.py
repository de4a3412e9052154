"""Progress bars, and the notice that code is being compiled."""

import sys
from collections.abc import Iterable
from functools import cache
from typing import TypeVar

from tqdm.auto import tqdm

Item = TypeVar("Item")


def _in_notebook() -> bool:
    return "ipykernel" in type(sys.stderr).__module__


def progress_bar(items: Iterable[Item] | None, label: str, show: bool, total: int | None = None) -> "tqdm[Item]":
    """A bar on stderr, drawn only when asked for and when stderr is a terminal or a notebook."""
    watched = show and (_in_notebook() or sys.stderr.isatty())
    return tqdm(items, desc=label, total=total, leave=False, disable=not watched, delay=0.5)


@cache
def announce_compilation() -> None:
    """Say, once in a process, why nothing seems to happen."""
    stream = sys.stderr if _in_notebook() else sys.__stderr__
    if stream is not None:
        message = "kinising-ppl is compiling its kernels, which can take 40 s. They are cached for later runs."
        print(message, file=stream, flush=True)
