"""What the networks in continuous time have in common."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import ClassVar, Self

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers, listing, real_tensor
from kinising_ppl.core.data.batch import DataBatch
from kinising_ppl.core.data.continuous import Data, TimedData
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.seeds import child_seed
from kinising_ppl.core.tracing import refuse_transforms, replayed, to_numpy
from kinising_ppl.models.network import Network, shape_of
from kinising_ppl.models.parallel.network import KineticIsing


def positive_tensor(name: str, value: Numbers, n_spins: int | None = None) -> torch.Tensor:
    """`value` as a tensor with entries above zero. Given `n_spins`, any last axis is that of the spins."""
    tensor = real_tensor(name, value, 0)
    if n_spins and shape_of(tensor)[-1:] not in ((), (1,), (n_spins,)):
        raise InputError(
            f"{name} must have the shape () or ({n_spins},), but has {shape_of(tensor)}. In a batch, its last axis is "
            f"that of the spins, so pass one number for each network as {name}[..., None]."
        )
    if not to_numpy(tensor).all():
        raise InputError(f"{name} must be above zero, but got 0.")
    return tensor


class ContinuousNetwork(Network):
    """A network or a batch of them, without history."""

    lagged_couplings = None
    start_rates = None
    _event_axes: ClassVar = {"couplings": 2, "biases": 1, "input_weights": 2, "rate": 0, "noise": 1, "reading_noise": 1}
    _axes: ClassVar = {"couplings": ("target", "source"), "biases": ("spin",), "input_weights": ("spin", "input")}

    def _set_graph(
        self,
        couplings: Numbers,
        biases: Numbers | None,
        input_weights: Numbers | None,
        names: Iterable[object] | None,
        n_hidden: int,
        also_hidden: Iterable[int],
        seed: int | None,
    ) -> None:
        checked = KineticIsing(couplings, biases, input_weights, names, n_hidden, also_hidden=also_hidden, seed=seed)
        for name in ("couplings", "biases", "input_weights", "names", "n_hidden", "also_hidden", "seed"):
            object.__setattr__(self, name, getattr(checked, name))

    def _blocks(self) -> dict[str, torch.Tensor]:
        return {name: block for name in self._event_axes if (block := getattr(self, name, None)) is not None}

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The batch axes of all the network's tensors, broadcast together."""
        shapes = [shape_of(block)[: -self._event_axes[name] or None] for name, block in self._blocks().items()]
        try:
            return np.broadcast_shapes(*shapes) if any(shapes) else ()
        except ValueError:
            raise InputError(f"The batch axes of the network's tensors must broadcast, but are {shapes}.") from None

    def broadcast_blocks(self) -> dict[str, torch.Tensor]:
        """Each tensor with all the batch axes, and with a noise for each spin."""
        batch, n = self.batch_shape, self.n_spins
        events = {
            name: (n, self.n_inputs) if name == "input_weights" else (n,) * axes
            for name, axes in self._event_axes.items()
        }
        return {name: block.expand((*batch, *events[name])) for name, block in self._blocks().items()}

    def drives(self, inputs: np.ndarray) -> torch.Tensor:
        """h + W u, `(row, N)`, for each row of some inputs. Without inputs it has one row."""
        self.check_inputs(inputs.shape[1])
        if self.input_weights is None:
            return self.biases[None]
        return self.biases + torch.tensor(inputs) @ self.input_weights.T

    def check_inputs(self, n_inputs: int) -> None:
        """Refuse data with other inputs than the network has weights for."""
        if n_inputs != self.n_inputs:
            raise InputError(
                f"The network has weights for {self.n_inputs} inputs, but got {n_inputs}. Give the data its stimulus "
                "with with_inputs((times, values)), and a simulation with inputs=."
            )

    def member(self, index: tuple[int, ...]) -> Self:
        """One network of the batch. It keeps its gradients."""
        if not self.batch_shape:
            return self
        return self._with_blocks({name: block[index] for name, block in self.broadcast_blocks().items()})

    def for_each(self, function: Callable[[Self], torch.Tensor]) -> torch.Tensor:
        """The function of each network, after the batch axes. A trace will call it again with new tensors."""

        def of_all(network: Self) -> torch.Tensor:
            if not (batch := network.batch_shape):
                return function(network)
            return torch.stack([function(network.member(index)) for index in np.ndindex(batch)]).unflatten(0, batch)

        return self.traceably(of_all)

    def _simulate_each(self, simulate: Callable[[Self, int], Data], seed: int) -> Data | DataBatch:
        if not (batch := self.batch_shape):
            return simulate(self, seed)
        drawn = [simulate(self.member(index), child_seed(seed, "network", *index)) for index in np.ndindex(batch)]
        return DataBatch(drawn).reshape(batch)

    @classmethod
    def of(cls, network: object, *, may_be_a_batch: bool = False) -> Self:
        """Refuse any other kind of network."""
        if not isinstance(network, cls):
            raise InputError(f"This data needs a {cls.__name__} network, but got {type(network).__name__}.")
        if network.batch_shape and not may_be_a_batch:
            raise InputError(
                f"This takes one network, but got a batch {network.batch_shape}. Take one with network.member(index), "
                "or pass the batch to to_arviz."
            )
        return network

    def check_columns(self, data: TimedData) -> tuple[str, ...] | None:
        """Refuse data that does not fit the network, and return the names of all N spins, if they have any."""
        self.check_inputs(data.n_inputs)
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
