"""A large argument of many jobs travels to each worker once, and stays there for as long as it lives here."""

import pickle
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Protocol, TypeVar

from kinising_ppl.core.checks import optional_module

Value = TypeVar("Value")


class _Client(Protocol):
    """That of Dask."""

    status: str

    def register_plugin(self, plugin: object, name: str) -> object: ...
    def unregister_worker_plugin(self, name: str) -> object: ...


@dataclass(frozen=True)
class _Ticket:
    """It stands for a value, which a worker gets by calling `fetch`."""

    fetch: Callable[[], object]


_TICKETS: dict[tuple[int, str | None], _Ticket] = {}  # by the identities of a value and of any client of Dask


@lru_cache(maxsize=1)
def _from_a_file(path: Path) -> object:
    with path.open("rb") as file:
        return pickle.load(file)


def _through_a_file(value: object) -> _Ticket:
    with tempfile.NamedTemporaryFile(prefix="kinising-", delete=False) as file:
        path = Path(file.name)
        weakref.finalize(value, path.unlink, missing_ok=True)
        pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
    return _Ticket(partial(_from_a_file, path))


def _from_a_plugin(name: str) -> object:
    return vars(optional_module("distributed", "cluster").get_worker().plugins[name])["value"]


def _through_a_plugin(value: object, client: _Client) -> _Ticket:
    """Dask drops the copies of scattered data between two stages. A plugin stays, and reaches new workers too."""
    plugin, name = optional_module("distributed", "cluster").WorkerPlugin(), f"kinising-{uuid.uuid4()}"
    vars(plugin)["value"] = value
    client.register_plugin(plugin, name)

    def remove() -> None:
        with suppress(OSError, RuntimeError):  # the cluster may be gone already
            if client.status == "running":
                client.unregister_worker_plugin(name)

    # The garbage collector may run on the client's own thread, which must not wait for itself.
    weakref.finalize(value, lambda: threading.Thread(target=remove, daemon=True).start()).atexit = False
    return _Ticket(partial(_from_a_plugin, name))


def sent_ahead(value: object, executor: Executor) -> object:
    """What to give `call_with` in place of the value. Threads, and executors that are not known here, get the value."""
    client = getattr(executor, "_client", None)  # Dask's executor has no public way to its client
    if client is None and not isinstance(executor, ProcessPoolExecutor):
        return value
    key = id(value), None if client is None else client.id
    if key not in _TICKETS:
        _TICKETS[key] = _through_a_file(value) if client is None else _through_a_plugin(value, client)
        weakref.finalize(value, _TICKETS.pop, key)
    return _TICKETS[key]


def call_with(job: Callable[..., Value], *sent: object) -> Value:
    """Run a job on a worker."""
    return job(*(each.fetch() if isinstance(each, _Ticket) else each for each in sent))
