"""The network: couplings, biases and input weights."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers, real_number, real_tensor, require_memory, unique_names, whole_number
from kinising_ppl.core.data.trials import Inputs
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.seeds import resolve_seed, stream
from kinising_ppl.core.tracing import untraced
from kinising_ppl.models.network import Clamp, Network, shape_of


@dataclass(frozen=True, init=False, repr=False, eq=False)
class KineticIsing(Network):
    """A kinetic Ising network, or a batch of them.

    All spins update at once: P(x_i(t + 1) = +1) = sigmoid(2 g_i) with g = J x(t) + h + W u(t + 1). The first row is
    uniform. Tensors keep their gradients, and batch axes broadcast.

    Args:
        couplings: J, `(*batch, N, N)`. `couplings[i, j]` acts from j on i.
        biases: h, `(*batch, N)`. Zero by default.
        input_weights: W, `(*batch, N, n_inputs)`.
        names: one for each spin, or one for each seen spin.
        n_hidden: how many of the last spins are unseen, whatever the data holds for them.
        also_hidden: the positions of any earlier spins that are unseen too, as after a fit to a column of NaN.
        lagged_couplings: `(N, N, n_lags - 1)`, which act from seen spins two or more rows back: see `from_filters`.
        start_rates: for `simulate` alone, each spin's chance of +1 in the first row. A fit sets them to the data's.
        seed: the seed that drew the network, if one did.

    Examples:
        >>> network = kp.KineticIsing([[0.0, 1.0], [-1.0, 0.0]], n_hidden=1)
        >>> network.simulate(n_steps=5, seed=0).shape
        torch.Size([6, 2])
    """

    couplings: torch.Tensor
    biases: torch.Tensor
    input_weights: torch.Tensor | None
    names: tuple[str, ...] | None
    n_hidden: int
    seed: int | None
    also_hidden: tuple[int, ...] = ()
    lagged_couplings: torch.Tensor | None = None
    start_rates: torch.Tensor | None = None

    _axes: ClassVar = {
        "couplings": ("target", "source"),
        "biases": ("spin",),
        "input_weights": ("spin", "input"),
        "lagged_couplings": ("target", "source", "lag"),
        "start_rates": ("spin",),
    }

    def __init__(
        self,
        couplings: Numbers,
        biases: Numbers | None = None,
        input_weights: Numbers | None = None,
        names: Iterable[object] | None = None,
        n_hidden: int = 0,
        *,
        also_hidden: Iterable[int] = (),
        lagged_couplings: Numbers | None = None,
        start_rates: Numbers | None = None,
        seed: int | None = None,
    ) -> None:
        couplings = real_tensor("couplings", couplings)
        shape = shape_of(couplings)
        if len(shape) < 2 or shape[-1] != shape[-2] or 0 in shape:
            raise InputError(f"couplings must be square, (N, N) or (*batch, N, N), but got {shape}.")
        n = shape[-1]
        biases = couplings.new_zeros(n) if biases is None else real_tensor("biases", biases)
        if biases.ndim == 0:
            biases = biases.expand(n)
        if shape_of(biases)[-1] != n:
            raise InputError(f"biases must have one entry for each of {n} spins, but got shape {shape_of(biases)}.")
        if input_weights is not None:
            input_weights = real_tensor("input_weights", input_weights)
            if input_weights.ndim < 2 or shape_of(input_weights)[-2] != n:
                raise InputError(f"input_weights must be ({n}, n_inputs), but got {shape_of(input_weights)}.")
        if whole_number("n_hidden", n_hidden) > n:
            raise InputError(f"n_hidden can be at most the number of spins, {n}, but got {n_hidden}.")
        earlier = sorted({whole_number("Each position in also_hidden", position) for position in also_hidden})
        if earlier and earlier[-1] >= n - n_hidden:
            raise InputError(f"also_hidden must hold positions below {n - n_hidden}, but got {earlier[-1]}.")
        if start_rates is not None:
            start_rates = real_tensor("start_rates", start_rates, 0, 1)
            if shape_of(start_rates) != (n,):
                raise InputError(f"start_rates must have shape ({n},), but got {shape_of(start_rates)}.")
        fields = {
            "couplings": couplings,
            "biases": biases,
            "input_weights": input_weights,
            "names": None if names is None else _all_names(unique_names(names), n, n_hidden),
            "n_hidden": int(n_hidden),
            "seed": seed,
            "also_hidden": tuple(earlier),
            "lagged_couplings": None if lagged_couplings is None else real_tensor("filters", lagged_couplings),
            "start_rates": start_rates,
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)
        _ = self.batch_shape  # refuses batch axes that do not broadcast
        if self.lagged_couplings is not None:
            self._check_history(self.lagged_couplings)

    def _check_history(self, lagged: torch.Tensor) -> None:
        n = self.n_spins
        shape = shape_of(lagged)
        if len(shape) != 3 or shape[:2] != (n, n) or not shape[2]:
            raise InputError(f"lagged_couplings must be ({n}, {n}, n_lags - 1), but got {shape}.")
        if self.batch_shape:
            raise InputError("A network with history cannot have batch axes. Pass one network at a time.")
        with untraced():
            acts_from_hidden = bool(lagged[:, list(self.hidden), self.hidden_lags - 1 :].any())
        if acts_from_hidden:
            raise InputError(
                f"Lags beyond the first {self.hidden_lags} act only from seen spins. Set "
                f"filters[:, hidden, {self.hidden_lags}:] to zero, or use a SpikingNetwork with more hidden_lags."
            )

    @classmethod
    def from_filters(
        cls,
        filters: Numbers,
        biases: Numbers | None = None,
        n_hidden: int = 0,
        *,
        input_weights: Numbers | None = None,
        names: Iterable[object] | None = None,
    ) -> KineticIsing:
        """A network with history: `filters[i, j, l]` acts from spin j in row t - l on spin i in row t + 1.

        So `filters[..., 0]` are the couplings. The other lags act only from seen spins, which keeps inference exact.
        Before a trial's start and in a gap, they take a spin to be at rest, which is -1.

        Examples:
            >>> kp.KineticIsing.from_filters([[[0.5, -0.2, 0.1]]]).couplings.tolist()
            [[0.5]]
        """
        filters = real_tensor("filters", filters)
        shape = shape_of(filters)
        if len(shape) != 3 or not shape[2]:
            raise InputError(f"filters must be (N, N, lag), but got {shape}.")
        lagged = filters[..., 1:] if shape[2] > 1 else None
        return cls(filters[..., 0], biases, input_weights, names, n_hidden, lagged_couplings=lagged)

    @property
    def filters(self) -> torch.Tensor:
        """`(N, N, lag)`: the couplings, and then any lagged ones."""
        first = self.couplings[..., None]
        return first if self.lagged_couplings is None else torch.cat([first, self.lagged_couplings], -1)

    @classmethod
    def random(
        cls,
        n_spins: int = 40,
        coupling_strength: float = 1.0,
        symmetry: float = 0.0,
        *,
        n_hidden: int = 0,
        in_degree: float | None = None,
        seed: int | None = None,
    ) -> KineticIsing:
        """The paper's ensemble: each J_ij, diagonal included, is Normal(0, k^2 / N) with k the coupling strength.

        `symmetry`, from -1 to 1, is the correlation of J_ij and J_ji. It leaves the diagonal alone.
        With `in_degree`, each spin has so many parents on average, and never itself. Their couplings are
        Normal(0, k^2 / in_degree).
        """
        n_spins = whole_number("n_spins", n_spins, 1)
        seed = resolve_seed(seed)
        strength = real_number("coupling_strength", coupling_strength, 0)
        require_memory(24.0 * n_spins**2, f"A network of {n_spins} spins", "Use fewer spins.")
        symmetry = real_number("symmetry", symmetry, -1, 1)
        in_degree = checked_in_degree(in_degree, n_spins, symmetry)
        couplings = random_couplings(stream(seed, "couplings"), n_spins, strength, symmetry, in_degree)
        return cls(torch.from_numpy(couplings), n_hidden=n_hidden, seed=seed)

    def simulate(
        self,
        n_steps: int | None = None,
        *,
        n_trials: int | None = None,
        first_row: Numbers | None = None,
        inputs: Inputs | None = None,
        clamp: Clamp | None = None,
        seed: int | None = None,
    ) -> torch.Tensor:
        """Draw all N spins, hidden ones included, at N^2 operations a step.

        Args:
            n_steps: transitions to make: by default as many as the inputs allow, or 20.
            n_trials: adds a trial axis. A batch of networks always gets one.
            first_row: `(N,)` or `(trial, N)`; entries that are NaN are drawn, as all are by default: at the
                network's `start_rates`, or else uniformly.
            inputs: `(n_steps + 1, n_inputs)`, or one such array for each trial.
            clamp: spins to hold, by index or name, as in `{2: +1}`: at a value, or at one for each step, with NaN
                where the spin is free. They act on the others as ever.
            seed: fresh by default.

        Returns:
            `(n_steps + 1, N)` or `(*batch, trial, n_steps + 1, N)`, +-1.
        """
        from kinising_ppl.models.parallel.simulation import simulate  # numba is slow to import

        return simulate(self, n_steps, n_trials, first_row, inputs, clamp, resolve_seed(seed))

    def __repr__(self) -> str:
        batch = f", batch_shape={self.batch_shape}" if self.batch_shape else ""
        earlier = f", also_hidden={self.also_hidden}" if self.also_hidden else ""
        lags = "" if self.lagged_couplings is None else f", n_lags={self.lagged_couplings.shape[-1] + 1}"
        sizes = f"n_spins={self.n_spins}, n_hidden={self.n_hidden}{earlier}, n_inputs={self.n_inputs}"
        return f"{type(self).__name__}({sizes}{lags}{batch})"


def checked_in_degree(in_degree: float | None, n_spins: int, symmetry: float) -> float | None:
    """The mean number of parents, or None for a dense network."""
    if in_degree is None:
        return None
    if symmetry:
        raise InputError("A sparse network has independent couplings, so give in_degree or symmetry, and not both.")
    return real_number(f"in_degree among {n_spins} spins", in_degree, 0.1, n_spins - 1)


def random_couplings(
    generator: np.random.Generator, n_spins: int, strength: float, symmetry: float, in_degree: float | None = None
) -> np.ndarray:
    """One draw of J from the ensemble of `KineticIsing.random`."""
    noise = generator.standard_normal((n_spins, n_spins))
    if in_degree is not None:
        noise[generator.random(noise.shape) >= in_degree / (n_spins - 1)] = 0
        np.fill_diagonal(noise, 0)
        return noise * (strength / math.sqrt(in_degree))
    if symmetry:
        mixed = symmetry * noise.T + math.sqrt(1 - symmetry**2) * noise
        noise = np.triu(noise) + np.tril(mixed, -1)
    return noise * (strength / math.sqrt(n_spins))


def _all_names(names: tuple[str, ...], n_spins: int, n_hidden: int) -> tuple[str, ...]:
    if not n_spins - n_hidden <= len(names) <= n_spins:
        raise InputError(f"Expected a name for each of {n_spins} spins, or for the seen ones, but got {len(names)}.")
    spare = [f"hidden {i}" for i in range(1, 2 * n_spins + 1) if f"hidden {i}" not in names]
    return (*names, *spare[: n_spins - len(names)])
