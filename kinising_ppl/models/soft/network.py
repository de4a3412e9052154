"""The network."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers, one_of, positive_number, real_tensor, require_memory
from kinising_ppl.core.data.stimulus import TimedInputs
from kinising_ppl.core.data.traces import Traces
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.seeds import resolve_seed
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.models.continuous import ContinuousNetwork, positive_tensor
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.soft.dynamics import SoftDynamics

ACTIVATIONS = ("linear", "tanh")
DEFAULT_STRENGTH = 0.5  # at k = 1, 30% of the linear networks of 40 spins are unstable


@dataclass(frozen=True, init=False, repr=False, eq=False)
class SoftSpins(SoftDynamics):
    """Real-valued spins that follow dx = (-leak x + J f(x) + h) dt + noise dW. Their data is `Traces`.

    A linear network starts from its stationary law, so it must be stable. A tanh network starts from the stationary
    law that it would have without couplings. Both take any inputs to have held their first values until then.
    Tensors keep their gradients. Batch axes may precede those of each
    tensor, and broadcast; the last axis of a noise is always that of the spins.

    Args:
        couplings: J, `(N, N)`. `couplings[i, j]` acts from j on i.
        biases: h, `(N,)`. Zero by default.
        input_weights: W, `(N, input)`. The inputs u of the data add W u to h.
        names: one for each spin, or one for each seen spin.
        n_hidden: how many of the last spins are unseen, whatever the data holds for them.
        leak: the rate at which a spin alone decays.
        noise: a number, or one for each spin.
        activation: f, which is `"linear"` or `"tanh"`.
        reading_noise: the standard deviation of an error in each seen value: a number, or one for each spin.
        allow_unstable: for a sampler, which may propose any couplings. `HiddenSoftSpins` gives an unstable network
            the probability zero, and everything else still refuses it.
        also_hidden: the positions of any earlier spins that are unseen too.
        seed: the seed that drew the network, if one did.

    Examples:
        >>> network = kp.SoftSpins.random(10, n_hidden=2, seed=0)
        >>> kp.infer(network, network.simulate(duration=5.0, step=0.1, seed=0)).variance.shape
        torch.Size([51, 10])
    """

    couplings: torch.Tensor
    biases: torch.Tensor
    names: tuple[str, ...] | None
    n_hidden: int
    leak: float
    noise: torch.Tensor
    activation: str
    reading_noise: torch.Tensor | None
    allow_unstable: bool
    also_hidden: tuple[int, ...]
    seed: int | None
    input_weights: torch.Tensor | None = None

    family: ClassVar = "soft"
    _axes: ClassVar = {**ContinuousNetwork._axes, "noise": ("spin",), "reading_noise": ("spin",)}

    def __init__(
        self,
        couplings: Numbers,
        biases: Numbers | None = None,
        *,
        input_weights: Numbers | None = None,
        names: Iterable[object] | None = None,
        n_hidden: int = 0,
        leak: float = 1.0,
        noise: Numbers = 1.0,
        activation: str = "linear",
        reading_noise: Numbers | None = None,
        allow_unstable: bool = False,
        also_hidden: Iterable[int] = (),
        seed: int | None = None,
    ) -> None:
        self._set_graph(couplings, biases, input_weights, names, n_hidden, also_hidden, seed)
        if isinstance(leak, torch.Tensor) and leak.requires_grad:
            raise InputError("The leak is a given number, and has no gradient. Learn the couplings' diagonal instead.")
        is_read_exactly = reading_noise is None or not to_numpy(real_tensor("reading_noise", reading_noise)).any()
        vars(self).update(
            leak=positive_number("leak", leak),
            noise=positive_tensor("noise", noise, self.n_spins),
            activation=one_of("activation", activation, ACTIVATIONS),
            reading_noise=None
            if reading_noise is None or is_read_exactly
            else positive_tensor("reading_noise", reading_noise, self.n_spins),
            allow_unstable=bool(allow_unstable),
        )
        for index in np.ndindex(self.batch_shape):
            if self.activation == "linear" and not allow_unstable:
                self.member(index)._slowest_decay()

    @classmethod
    def random(
        cls,
        n_spins: int = 40,
        coupling_strength: float = DEFAULT_STRENGTH,
        symmetry: float = 0.0,
        *,
        n_hidden: int = 0,
        leak: float = 1.0,
        noise: float = 1.0,
        activation: str = "linear",
        reading_noise: float | None = None,
        seed: int | None = None,
    ) -> SoftSpins:
        """The couplings of `KineticIsing.random`. A large linear network is stable if k (1 + symmetry) < leak."""
        drawn = KineticIsing.random(n_spins, coupling_strength, symmetry, seed=seed)
        return cls(
            drawn.couplings,
            n_hidden=n_hidden,
            leak=leak,
            noise=noise,
            activation=activation,
            reading_noise=reading_noise,
            seed=drawn.seed,
        )

    def spectrum(self, w: Numbers) -> torch.Tensor:
        """A linear network's complex cross-spectrum `(*w.shape, N, N)` at the angular frequencies `w`.

        Its integral over w / 2 pi is the stationary covariance. Reading noise is left out.
        """
        if self.activation != "linear":
            raise InputError(
                "Only a linear network has a spectrum in closed form. For tanh, estimate it from simulate."
            )
        self._slowest_decay()
        frequencies = real_tensor("w", w)[..., None, None]
        response = torch.linalg.inv(1j * frequencies * torch.eye(self.n_spins) - self.drift) * self.noise
        return response @ response.mH

    def simulate(
        self,
        duration: float = 50.0,
        step: float = 0.1,
        *,
        times: Numbers | None = None,
        n_trials: int | None = None,
        inputs: TimedInputs | None = None,
        seed: int | None = None,
    ) -> Traces:
        """Draw all N spins, hidden ones included. Any reading noise is added to the others.

        A linear network is drawn exactly at any step. A tanh network takes steps of its own in between, each a
        fiftieth of its shortest time constant. A batch of networks gives a `DataBatch`.

        Args:
            duration: the last time, if it is a multiple of the step.
            step: between two rows.
            times: rising times, in place of those two.
            n_trials: adds a trial axis.
            inputs: `(times, values)`, as in `with_inputs`. The result keeps them.
            seed: fresh by default.
        """
        from kinising_ppl.models.soft.simulation import simulate  # numba is slow to import

        if times is None:
            n_steps = math.floor(positive_number("duration", duration) / positive_number("step", step) * (1 + 1e-12))
            require_memory(24.0 * n_steps * self.n_spins, "The simulation", "Use a longer step, or a shorter duration.")
            times = step * np.arange(n_steps + 1)
        return cast(
            Traces,
            self._simulate_each(lambda one, own: simulate(one, times, n_trials, inputs, own), resolve_seed(seed)),
        )

    def as_seen(self, traces: Traces) -> np.ndarray:
        """A copy of the `(row, N)` values, with NaN for the hidden spins."""
        self.check_columns(traces)
        values = np.empty((len(traces.row_values), self.n_spins))
        values[:, : self.n_observed] = traces.row_values[:, : self.n_observed]
        values[:, self.n_observed :] = np.nan
        values[:, self.also_hidden] = np.nan
        return values

    def __repr__(self) -> str:
        sizes = f"n_spins={self.n_spins}, n_hidden={len(self.hidden)}"
        sizes += f", batch_shape={self.batch_shape}" if self.batch_shape else ""
        return f"SoftSpins({sizes}, activation={self.activation!r}, leak={self.leak:g})"
