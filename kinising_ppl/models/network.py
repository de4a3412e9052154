"""What the networks of every family have in common."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import ClassVar, Self, cast

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import PARALLEL, SPINS, refuse_other_families
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.results import Result
from kinising_ppl.core.tracing import to_numpy, untraced

Clamp = Mapping[int | str, Numbers]  # for some spins, by index or name: a value, or one for each step


def shape_of(tensor: torch.Tensor) -> tuple[int, ...]:
    """The shape as plain numbers. Under a trace, `tensor.shape` holds tensors."""
    if not torch.jit.is_tracing():
        return tuple(tensor.shape)
    with untraced():
        return tuple(tensor.shape)


class Network(Result):
    """N spins, some of them hidden, each in a field that is linear in the spins and the inputs.

    A family subclasses this as a frozen dataclass with these fields, and says how its spins move in that field.
    """

    family: ClassVar[str] = PARALLEL
    emission: str = SPINS
    hidden_lags: int = 1

    couplings: torch.Tensor
    biases: torch.Tensor
    input_weights: torch.Tensor | None
    names: tuple[str, ...] | None
    n_hidden: int
    also_hidden: tuple[int, ...]
    lagged_couplings: torch.Tensor | None
    start_rates: torch.Tensor | None

    @property
    def n_spins(self) -> int:
        """N."""
        return shape_of(self.couplings)[-1]

    @property
    def n_observed(self) -> int:
        """N less the last `n_hidden` spins: the columns that data must have."""
        return self.n_spins - self.n_hidden

    @property
    def hidden(self) -> tuple[int, ...]:
        """The positions of all hidden spins."""
        return (*self.also_hidden, *range(self.n_observed, self.n_spins))

    @property
    def n_inputs(self) -> int:
        """The number of inputs that drive the network."""
        return 0 if self.input_weights is None else shape_of(self.input_weights)[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The batch axes of the couplings, biases and input weights, broadcast together."""
        shapes = [shape_of(self.couplings)[:-2], shape_of(self.biases)[:-1]]
        if self.input_weights is not None:
            shapes.append(shape_of(self.input_weights)[:-2])
        if not any(shapes):
            return ()
        try:
            return np.broadcast_shapes(*shapes)
        except ValueError:
            raise InputError(f"The batch axes of the network's tensors must broadcast, but are {shapes}.") from None

    @property
    def log_odds_of_a_field(self) -> float:
        """What a field of 1 adds to a seen unit's log odds of firing, or to its log rate."""
        return 2.0 if self.emission == SPINS else 1.0

    def replace(self, **changes: object) -> Self:
        """A copy with some arguments changed, such as `network.replace(n_hidden=2)`.

        A new `n_hidden` says anew which spins are hidden, so it clears `also_hidden`.
        """
        arguments = {**self._fields(), "seed": None}
        if "n_hidden" in changes:
            arguments["also_hidden"] = ()
        with untraced():
            if (
                "start_rates" in arguments
                and "couplings" in changes
                and np.shape(cast(Numbers, changes["couplings"]))[-1:] != (self.n_spins,)
            ):
                arguments["start_rates"] = None
        return type(self)(**{**arguments, **changes})

    def _parameters(self) -> Parameters:
        """A copy of the network's numbers, over all its batch axes."""
        batch = self.batch_shape
        n = self.n_spins
        weights = None
        if self.input_weights is not None:
            weights = np.broadcast_to(to_numpy(self.input_weights), (*batch, n, self.n_inputs))
        couplings = np.broadcast_to(to_numpy(self.couplings), (*batch, n, n))
        return Parameters.of(couplings, np.broadcast_to(to_numpy(self.biases), (*batch, n)), weights)

    def _with_blocks(self, blocks: Mapping[str, torch.Tensor | bool]) -> Self:
        """This network with other tensors of the same shapes. They are neither copied nor checked."""
        network = copy.copy(self)
        vars(network).update(blocks)
        return network

    def _coordinates(self) -> dict[str, tuple[str, ...]]:
        return dict.fromkeys(("target", "source", "spin"), self.names) if self.names else {}


def check_network(network: object) -> None:
    """Refuse what is not a network of parallel dynamics."""
    refuse_other_families(network, "a network")
    if not isinstance(network, Network):
        raise InputError(f"Expected a KineticIsing, but got {type(network).__name__}. Try KineticIsing(couplings).")
