"""What it takes for a distribution built from a network to work under Pyro's own tools.

`Predictive(parallel=True)` and `az.from_pyro` run all given draws at once, in a plate of their own. Pyro puts only a
scalar site's draws on that plate's axis. Couplings come as `(draw, N, N)`, whose first axis is then that of the trials.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from functools import update_wrapper
from itertools import takewhile
from types import MethodType
from typing import NamedTuple, TypeVar, cast

import numpy as np
import torch
from pyro.ops.provenance import get_provenance, track_provenance
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.plate_messenger import PlateMessenger
from pyro.poutine.runtime import _PYRO_STACK, Message
from pyro.poutine.trace_messenger import TraceMessenger

from kinising_ppl.core.errors import InputError
from kinising_ppl.core.tracing import untraced

Model = TypeVar("Model", bound=Callable[..., object])
_PLATE_OF_DRAWS = "_num_predictive_samples"


class Draws(NamedTuple):
    """The plate of the draws: its size, and the batch axes that a site needs to reach it."""

    size: int
    n_batch_axes: int

    @classmethod
    def running(cls) -> Draws | None:
        plates = [one for one in _PYRO_STACK if isinstance(one, PlateMessenger) and one.name == _PLATE_OF_DRAWS]
        return cls(plates[-1].size, -cast(int, plates[-1].dim)) if plates else None

    def falls_short(self, tensor: torch.Tensor, n_event_axes: int) -> bool:
        return n_event_axes < tensor.ndim < self.n_batch_axes + n_event_axes and len(tensor) == self.size

    def moved(self, tensor: torch.Tensor, n_event_axes: int) -> torch.Tensor:
        """With its first axis on the plate."""
        return tensor.reshape(self.size, *[1] * (self.n_batch_axes + n_event_axes - tensor.ndim), *tensor.shape[1:])


def _is_given(name: str | None) -> bool:
    """Whether a site has draws. A `pyro.condition` within the plate of draws is the user's, and holds for all."""
    outside = takewhile(lambda one: getattr(one, "name", None) != _PLATE_OF_DRAWS, _PYRO_STACK)
    given = [one.data for one in outside if isinstance(one, ConditionMessenger)]
    return any(isinstance(data, dict) and name in data for data in given)


class _DrawsOnTheirPlate(Messenger):
    def _pyro_post_sample(self, message: Message) -> None:
        draws = Draws.running()
        value, n_event_axes = message["value"], getattr(message["fn"], "event_dim", 0)
        if draws and _is_given(message["name"]) and draws.falls_short(cast(torch.Tensor, value), n_event_axes):
            message["value"] = draws.moved(cast(torch.Tensor, value), n_event_axes)


class _Vectorised:
    """A decorated model, which pickles as a plain function does, so that chains can run in processes."""

    __name__: str

    def __init__(self, model: Callable[..., object]) -> None:
        update_wrapper(self, model, updated=())
        self._model = model

    def __call__(self, *arguments: object, **options: object) -> object:
        with _DrawsOnTheirPlate():
            return self._model(*arguments, **options)

    def __get__(self, instance: object, owner: type | None = None) -> Callable[..., object]:
        return self if instance is None else MethodType(self, instance)

    def __reduce__(self) -> str | tuple[object, ...]:
        name = getattr(self, "__name__", "")
        has_taken_its_name = getattr(sys.modules.get(self.__module__), name, None) is self
        return name if has_taken_its_name else (_Vectorised, (self._model,))


def vectorised(model: Model) -> Model:
    """A decorator for a model that `Predictive(parallel=True)` or `az.from_pyro` will run on given draws.

    It puts every site's draws on the axis that Pyro's rules for plates reserve for them. Arithmetic between sites then
    broadcasts rightly, if the model indexes from the right, as in `spread[..., None, None]`.

    Examples:
        >>> @kp.models.vectorised
        ... def model():
        ...     couplings = pyro.sample("couplings", pyro.distributions.Normal(0.0, 1.0).expand([2, 2]).to_event(2))
        ...     with pyro.plate("trials", 3):
        ...         pyro.sample("spins", kp.HiddenKineticIsing(kp.KineticIsing(couplings / 2), 4))
        >>> pyro.infer.Predictive(model, {"couplings": torch.zeros(3, 2, 2)}, parallel=True)()["spins"].shape
        torch.Size([3, 3, 5, 2])
    """
    return cast(Model, _Vectorised(model))


def _misplaced(draws: Draws) -> list[torch.Tensor]:
    """The given values so far whose draws are not on their plate."""
    if any(isinstance(one, _DrawsOnTheirPlate) for one in _PYRO_STACK):
        return []
    traces = [one.trace.nodes for one in _PYRO_STACK if isinstance(one, TraceMessenger)]
    sites = [site for nodes in traces for name, site in nodes.items() if site["type"] == "sample" and _is_given(name)]
    values = [(cast(torch.Tensor, site["value"]), getattr(site["fn"], "event_dim", 0)) for site in sites]
    return [value for value, n_event_axes in values if draws.falls_short(value, n_event_axes)]


class Placement:
    """Moves misplaced draws in a distribution's tensors to their plate, and refuses where that would be a guess."""

    def __init__(self) -> None:
        self.draws = Draws.running()
        self.misplaced = _misplaced(self.draws) if self.draws else []
        self.is_a_guess = False

    def place(self, tensor: torch.Tensor, n_event_axes: int) -> torch.Tensor:
        if self.draws is None or not self.misplaced or self.draws.size == 1:
            return tensor
        is_a_site = any(value.shape == tensor.shape and bool((value == tensor).all()) for value in self.misplaced)
        inner_axes = tensor.shape[: tensor.ndim - n_event_axes][1 - self.draws.n_batch_axes :]
        self.is_a_guess |= not is_a_site and self.draws.size in inner_axes
        return self.draws.moved(tensor, n_event_axes) if self.draws.falls_short(tensor, n_event_axes) else tensor

    def check(self, batch_shape: Iterable[int]) -> None:
        """An axis of the draws' size can only be theirs, unless the batch has another of that size."""
        if self.draws and self.is_a_guess and list(batch_shape).count(self.draws.size) > 1:
            raise InputError(
                f"Pyro is running {self.draws.size} draws at once, and an axis of this network could be theirs or a "
                "plate's. Decorate the model with @kp.models.vectorised, or pass parallel=False to Predictive."
            )


def with_provenance(result: torch.Tensor, *sources: object) -> torch.Tensor:
    """Tell `pyro.render_model` which sites a result depends on. Compiled code loses that."""
    provenance = get_provenance(list(sources))
    return track_provenance(result, provenance) if provenance else result


def joint_shape(first: Iterable[int], second: Iterable[int]) -> torch.Size:
    """Two batch shapes, broadcast."""
    try:
        with untraced():
            return torch.Size(np.broadcast_shapes(tuple(map(int, first)), tuple(map(int, second))))
    except ValueError:
        raise InputError(
            f"The batch axes {tuple(first)} and {tuple(second)} must broadcast. To pair each network with each trial, "
            "give the network's tensors an axis of size 1 for the trials."
        ) from None
