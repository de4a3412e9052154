"""The network."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, cast

import torch

from kinising_ppl.core.checks import Numbers
from kinising_ppl.core.data.changes import Changes
from kinising_ppl.core.data.flips import Flips
from kinising_ppl.core.data.stimulus import TimedInputs
from kinising_ppl.core.seeds import resolve_seed
from kinising_ppl.models.continuous import ContinuousNetwork, positive_tensor
from kinising_ppl.models.parallel.network import KineticIsing


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Glauber(ContinuousNetwork):
    """A kinetic Ising network in continuous time (Glauber, 1963).

    Spin i flips at the rate `rate * sigmoid(-2 x_i g_i)`, with g = J x + h. The first state is uniform. Tensors keep
    their gradients. Its data is `Flips`. Batch axes may precede those of each tensor, and broadcast.

    Args:
        couplings: J, `(N, N)`. `couplings[i, j]` acts from j on i. The diagonal makes a spin slower or faster.
        biases: h, `(N,)`. Zero by default.
        input_weights: W, `(N, input)`. The inputs u of the data add W u to h.
        names: one for each spin, or one for each seen spin.
        n_hidden: how many of the last spins are unseen, whatever the data holds for them.
        rate: how often a spin is updated in a unit of time. A spin in no field flips half as often.
        also_hidden: the positions of any earlier spins that are unseen too.
        seed: the seed that drew the network, if one did.

    Examples:
        >>> network = kp.Glauber.random(10, n_hidden=2, seed=0)
        >>> flips = network.simulate(duration=12.0, seed=0)
        >>> kp.infer(network, flips, times=[3.0, 6.0]).magnetization.shape
        torch.Size([2, 10])
    """

    couplings: torch.Tensor
    biases: torch.Tensor
    names: tuple[str, ...] | None
    n_hidden: int
    rate: torch.Tensor
    also_hidden: tuple[int, ...]
    seed: int | None
    input_weights: torch.Tensor | None = None

    family: ClassVar = "glauber"

    def __init__(
        self,
        couplings: Numbers,
        biases: Numbers | None = None,
        *,
        input_weights: Numbers | None = None,
        names: Iterable[object] | None = None,
        n_hidden: int = 0,
        rate: Numbers = 1.0,
        also_hidden: Iterable[int] = (),
        seed: int | None = None,
    ) -> None:
        self._set_graph(couplings, biases, input_weights, names, n_hidden, also_hidden, seed)
        object.__setattr__(self, "rate", positive_tensor("rate", rate))
        _ = self.batch_shape  # refuses batch axes that do not broadcast

    @classmethod
    def random(
        cls,
        n_spins: int = 40,
        coupling_strength: float = 1.0,
        symmetry: float = 0.0,
        *,
        n_hidden: int = 0,
        rate: float = 1.0,
        seed: int | None = None,
    ) -> Glauber:
        """The couplings of `KineticIsing.random`."""
        drawn = KineticIsing.random(n_spins, coupling_strength, symmetry, seed=seed)
        return cls(drawn.couplings, n_hidden=n_hidden, rate=rate, seed=drawn.seed)

    def simulate(
        self,
        duration: Numbers = 12.0,
        *,
        n_trials: int | None = None,
        first_state: Numbers | None = None,
        inputs: TimedInputs | None = None,
        seed: int | None = None,
    ) -> Flips:
        """Draw the paths of all N spins exactly, hidden ones included, at N operations an update.

        A batch of networks gives a `DataBatch`.

        Args:
            duration: a number, or one for each trial.
            n_trials: trials of that duration.
            first_state: `(N,)` or `(trial, N)`; entries that are NaN are drawn uniformly, as all are by default.
            inputs: `(times, values)`, as in `with_inputs`. The result keeps them.
            seed: fresh by default.
        """
        from kinising_ppl.models.glauber.simulation import simulate  # numba is slow to import

        drawn = self._simulate_each(
            lambda one, own: simulate(one, duration, n_trials, first_state, inputs, own), resolve_seed(seed)
        )
        return cast(Flips, drawn)

    def as_seen(self, flips: Flips) -> list[Changes]:
        """Each trial with all N columns, and with the hidden spins unseen."""
        self.check_columns(flips)
        return [trial.widened(self.n_spins).hiding(self.hidden) for trial in flips._trials]

    def __repr__(self) -> str:
        last = f"batch_shape={self.batch_shape}" if self.batch_shape else f"rate={self.rate.item():.6g}"
        return f"Glauber(n_spins={self.n_spins}, n_hidden={len(self.hidden)}, {last})"
