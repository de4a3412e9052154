"""Independent jobs, here or on any `concurrent.futures.Executor`."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from typing import TypeVar

from kinising_ppl.core.errors import InputError
from kinising_ppl.core.sending import call_with, sent_ahead

Value = TypeVar("Value")


def check_executor(executor: object) -> None:
    """Refuse what is neither an executor nor None."""
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, but got {executor!r}. For Dask, "
            "pass client.get_executor()."
        )


def as_they_finish(
    jobs: Sequence[Callable[..., Value]], executor: Executor | None, *shared: object
) -> Iterator[tuple[int, Value]]:
    """Each job's position and its result. After an error or Ctrl-C, the jobs that have not begun are cancelled.

    Every job gets the `shared` arguments, which may be large, since each worker receives them once.
    """
    if executor is None:
        yield from enumerate(job(*shared) for job in jobs)
        return
    sent = [sent_ahead(value, executor) for value in shared]
    futures = {executor.submit(call_with, job, *sent): position for position, job in enumerate(jobs)}
    try:
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    finally:
        for future in futures:
            future.cancel()
