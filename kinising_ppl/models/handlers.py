"""What the handlers around a model ask of it. Pyro has no public way to read them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeVar, cast

import torch
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.enum_messenger import EnumMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.plate_messenger import PlateMessenger
from pyro.poutine.replay_messenger import ReplayMessenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.trace_messenger import TraceMessenger
from torch.distributions import Distribution

Handler = TypeVar("Handler", bound=Messenger)


def active(kind: type[Handler]) -> Iterator[Handler]:
    """The handlers of a kind, the outermost first."""
    return (handler for handler in _PYRO_STACK if isinstance(handler, kind))


def intervention(name: str) -> torch.Tensor | None:
    """The value that `pyro.do` gives a site, if it gives one."""
    values = [handler.data[name] for handler in active(DoMessenger) if handler.data.get(name) is not None]
    return torch.as_tensor(values[-1]) if values else None


def plates() -> list[PlateMessenger]:
    """The plates that have an axis."""
    return [plate for plate in active(PlateMessenger) if plate.dim is not None]


def plate_shape() -> tuple[int, ...]:
    """The batch shape that the plates give a site."""
    sizes = {cast(int, plate.dim): plate.subsample_size for plate in plates()}
    return tuple(sizes.get(dim, 1) for dim in range(min(sizes, default=0), 0))


def is_conditioned(name: str) -> bool:
    return any(name in handler.data for handler in active(ConditionMessenger))


def infers_discrete(name: str) -> bool:
    """Whether `infer_discrete` is running: its first pass enumerates under a block, and its second replays a number."""
    kinds = [type(handler) for handler in _PYRO_STACK]
    if (BlockMessenger, EnumMessenger, TraceMessenger) in zip(kinds, kinds[1:], kinds[2:], strict=False):
        return True
    traces = [handler.trace for handler in active(ReplayMessenger) if handler.trace is not None]
    return any(
        name in trace and not torch.as_tensor(trace.nodes[name]["value"]).is_floating_point() for trace in traces
    )


def type_for_enumeration() -> torch.dtype:
    """Pyro can sum only over tables of one type. That is single precision if an enumerated site so far has it."""
    if any(active(EnumMessenger)):
        for handler in active(TraceMessenger):
            for site in handler.trace.nodes.values():
                if site["type"] == "sample" and (site["infer"] or {}).get("_enumerate_dim") is not None:
                    return cast(Distribution, site["fn"]).log_prob(cast(torch.Tensor, site["value"])).dtype
    return torch.float64
