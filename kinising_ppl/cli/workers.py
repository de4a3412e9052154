"""The executor that `--workers` or `--scheduler` asks for."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Annotated

from typer import Option

from kinising_ppl.core.errors import InputError

Workers = Annotated[int | None, Option(help="Local processes.")]
Scheduler = Annotated[str | None, Option(help="The address of a Dask scheduler.")]


def _one_thread() -> None:
    import torch

    torch.set_num_threads(1)


@contextmanager
def executor_from(workers: int | None, scheduler: str | None) -> Iterator[Executor | None]:
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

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
        with ProcessPoolExecutor(whole_number("--workers", workers, 1), get_context("spawn"), _one_thread) as pool:
            yield pool
    else:
        yield None
