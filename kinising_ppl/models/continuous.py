"""What the networks in continuous time have in common."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import ClassVar, Self

import torch

from kinising_ppl.core.checks import Numbers, listing, real_tensor
from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.tracing import refuse_transforms, replayed, to_numpy
from kinising_ppl.models.network import Network, shape_of
from kinising_ppl.models.parallel.network import KineticIsing


def positive_tensor(name: str, value: Numbers, shapes: Iterable[tuple[int, ...]] = ((),)) -> torch.Tensor:
    """`value` as a tensor of one of these shapes, with entries above zero. It keeps its gradient."""
    tensor = real_tensor(name, value, 0)
    if shape_of(tensor) not in shapes:
        raise InputError(f"{name} must have the shape {' or '.join(map(str, shapes))}, but has {shape_of(tensor)}.")
    if not to_numpy(tensor).all():
        raise InputError(f"{name} must be above zero, but got 0.")
    return tensor


class ContinuousNetwork(Network):
    """A single network, without inputs or history."""

    input_weights = None
    lagged_couplings = None
    start_rates = None
    _since_format: ClassVar = 2
    _axes: ClassVar = {"couplings": ("target", "source"), "biases": ("spin",)}

    def _set_graph(
        self,
        couplings: Numbers,
        biases: Numbers | None,
        names: Iterable[object] | None,
        n_hidden: int,
        also_hidden: Iterable[int],
        seed: int | None,
    ) -> None:
        checked = KineticIsing(couplings, biases, None, names, n_hidden, also_hidden=also_hidden, seed=seed)
        if checked.batch_shape:
            raise InputError(f"{type(self).__name__} is one network, but got a batch {checked.batch_shape}.")
        for name in ("couplings", "biases", "names", "n_hidden", "also_hidden", "seed"):
            object.__setattr__(self, name, getattr(checked, name))

    @classmethod
    def of(cls, network: object) -> Self:
        """Refuse any other kind of network."""
        if not isinstance(network, cls):
            raise InputError(f"This data needs a {cls.__name__} network, but got {type(network).__name__}.")
        return network

    def check_columns(self, data: TimedData) -> tuple[str, ...] | None:
        """Refuse data that does not fit the network, and return the names of all N spins, if they have any."""
        if not self.n_observed <= data.n_spins <= self.n_spins:
            raise InputError(
                f"The network has {self.n_spins} spins, of which the last {self.n_hidden} are hidden, but the data has "
                f"{data.n_spins}. If the last spins are hidden, say how many with n_hidden."
            )
        if self.names and data.names and self.names[: self.n_observed] != data.names[: self.n_observed]:
            raise InputError(
                f"The network's spins are {listing(self.names)}, but the data's are {listing(data.names)}. "
                "Put them in the same order, or drop the network's names with replace(names=None)."
            )
        return self.names or (self.replace(names=data.names).names if data.names else None)

    def traceably(self, function: Callable[[Self], torch.Tensor]) -> torch.Tensor:
        """`function(self)`, which a trace will call again with new values of the network's tensors."""
        tensors = {name: value for name, value in self._fields().items() if isinstance(value, torch.Tensor)}

        def with_tensors(new: dict[str, torch.Tensor]) -> torch.Tensor:
            refuse_transforms("log_evidence", *new.values())
            return function(self._with_blocks(new))

        return replayed(with_tensors, tensors)
