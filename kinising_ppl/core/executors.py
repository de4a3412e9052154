"""Independent jobs, here or on any `concurrent.futures.Executor`."""

import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from kinising_ppl.core.errors import InputError

Value = TypeVar("Value")
_SENT: dict[tuple[int, int], object] = {}  # by the identities of a value and of a client


def check_executor(executor: object) -> None:
    """Refuse what is neither an executor nor None."""
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, but got {executor!r}. For Dask, "
            "pass client.get_executor()."
        )


@lru_cache(maxsize=1)
def _read_once(path: Path) -> object:
    with path.open("rb") as file:
        return pickle.load(file)


class _InAFile:
    """It arrives in another process as its value, which that process reads only once."""

    def __init__(self, value: object) -> None:
        with tempfile.NamedTemporaryFile(prefix="kinising-", delete=False) as file:
            self.path = Path(file.name)
            weakref.finalize(self, self.path.unlink, missing_ok=True)
            pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)

    def __reduce__(self) -> tuple[Callable[[Path], object], tuple[Path]]:
        return _read_once, (self.path,)


def sent_ahead(value: object, executor: Executor | None) -> object:
    """What stands for a large argument of jobs, so that each worker receives it once for as long as it lives here."""
    client = getattr(executor, "_client", None)  # Dask's executor has no public way to its client
    if client is None and not isinstance(executor, ProcessPoolExecutor):
        return value
    key = id(value), id(client)
    if key not in _SENT:
        _SENT[key] = _InAFile(value) if client is None else client.scatter([value], broadcast=True, hash=False)[0]
        weakref.finalize(value, _SENT.pop, key)
    return _SENT[key]


def as_they_finish(
    jobs: Sequence[Callable[..., Value]], executor: Executor | None, *arguments: object
) -> Iterator[tuple[int, Value]]:
    """Each job's position and its result. After an error or Ctrl-C, the jobs that have not begun are cancelled."""
    if executor is None:
        yield from enumerate(job(*arguments) for job in jobs)
        return
    futures = {executor.submit(job, *arguments): position for position, job in enumerate(jobs)}
    try:
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    finally:
        for future in futures:
            future.cancel()
