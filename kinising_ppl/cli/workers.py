"""The executor that `--workers` or `--scheduler` asks for."""

import multiprocessing
import os
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager
from typing import Annotated

from typer import Option

from kinising_ppl.core.errors import InputError

Workers = Annotated[int | None, Option(help="Local processes.")]
Scheduler = Annotated[str | None, Option(help="The address of a Dask scheduler.")]


def _end_with_the_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _start_a_worker() -> None:
    """It has one thread, and does not outlive a command that is killed."""
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    import torch

    torch.set_num_threads(1)


@contextmanager
def executor_from(workers: int | None, scheduler: str | None) -> Iterator[Executor | None]:
    from concurrent.futures import ProcessPoolExecutor

    from kinising_ppl.core.checks import optional_module, whole_number

    if workers is not None and scheduler is not None:
        raise InputError("Give --workers for local processes or --scheduler for a Dask cluster, not both.")
    if scheduler is not None:
        try:
            client = optional_module("distributed", "cluster").Client(scheduler, timeout=10, set_as_default=False)
        except OSError as error:
            raise InputError(
                f"No Dask scheduler answers at {scheduler}. Check the address, and that it runs."
            ) from error
        with client:
            yield client.get_executor(pure=False)
    elif workers is not None:
        n_workers = whole_number("--workers", workers, 1)
        try:
            with ProcessPoolExecutor(n_workers, multiprocessing.get_context("spawn"), _start_a_worker) as pool:
                yield pool
        except BrokenExecutor as error:
            raise InputError(
                "A worker died, most likely for lack of memory. Run it again with fewer --workers."
            ) from error
    else:
        yield None
