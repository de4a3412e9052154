"""A network whose seen units emit counts, or whose hidden spins act over several bins."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, TypedDict

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers, one_of, real_tensor, whole_number
from kinising_ppl.core.data.trials import Inputs, Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import SPIKING, SPINS
from kinising_ppl.core.seeds import resolve_seed
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.models.history import by_source
from kinising_ppl.models.network import Clamp
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.spiking import simulation
from kinising_ppl.models.spiking.emissions import EMISSIONS, NEGATIVE_BINOMIAL, POISSON, Emission, emission_named
from kinising_ppl.models.spiking.states import States

_USUAL_CEILING = 1000.0  # spikes in a bin
_HIGHEST_FIELD = 25.0  # of a seen spin, which is then certain


@dataclass(frozen=True, init=False, repr=False, eq=False)
class SpikingNetwork(KineticIsing):
    """A `KineticIsing` network with counted units, or hidden cells, or both. It has no batch axes.

    A counted unit acts with its number of spikes, and has the mean exp(g). So a coupling between two of them is what
    one spike adds to a log rate. A hidden spin is -1 or +1, with P(+1) = sigmoid(2 g) as ever. With `hidden_lags`, its
    filters act too, from its last +1 alone. The seen entries of a trial's first row are given.

    Args:
        couplings: as in `KineticIsing`, like the arguments up to `lagged_couplings`.
        emission: `"poisson"`, `"negative_binomial"` or `"spins"`.
        hidden_lags: the bins over which a hidden spin acts.
        dispersion: for the negative binomial, one for each seen unit. A count of mean m has the variance
            m + dispersion m^2.
        means: each seen unit's mean count or chance of +1. A gap acts with that, and `simulate` starts there.
        ceilings: for each counted unit, the highest mean that all but the hidden spins can give it. This bounds a
            network that excites itself. It is 1,000 by default, and in a fit 1 more than twice the largest count.

    Examples:
        >>> network = kp.SpikingNetwork([[0.0, 0.0], [0.2, 0.0]], biases=[1.0, 0.0])
        >>> network.simulate(5000, seed=0).mean(0).round().tolist()
        [3.0, 2.0]
    """

    family: ClassVar[str] = SPIKING
    emission: str = POISSON
    hidden_lags: int = 1
    dispersion: torch.Tensor | None = None
    means: torch.Tensor | None = None
    ceilings: torch.Tensor | None = None

    _axes: ClassVar = KineticIsing._axes | dict.fromkeys(("dispersion", "means", "ceilings"), ("seen_spin",))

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
        emission: str = POISSON,
        hidden_lags: int = 1,
        dispersion: Numbers | None = None,
        means: Numbers | None = None,
        ceilings: Numbers | None = None,
        start_rates: None = None,
        seed: int | None = None,
    ) -> None:
        vars(self).update(
            emission=one_of("emission", emission, EMISSIONS), hidden_lags=whole_number("hidden_lags", hidden_lags, 1)
        )
        super().__init__(
            couplings,
            biases,
            input_weights,
            names,
            n_hidden,
            also_hidden=also_hidden,
            lagged_couplings=lagged_couplings,
            seed=seed,
        )
        if self.batch_shape or start_rates is not None:
            raise InputError("A SpikingNetwork has no batch axes, and has means in place of start_rates.")
        if len(self.states) > 1 and self.filters.shape[-1] < self.hidden_lags:
            raise InputError(f"hidden_lags={hidden_lags} needs lagged_couplings with {hidden_lags - 1} lags or more.")
        if (dispersion is None) == (emission == NEGATIVE_BINOMIAL):
            raise InputError("The negative binomial needs a dispersion, and no other emission has one.")
        for name, given in (("dispersion", dispersion), ("means", means), ("ceilings", ceilings)):
            values = None if given is None else real_tensor(name, given, 0 if name == "means" else 1e-100)
            if values is not None and values.shape not in ((), self.seen.shape):
                raise InputError(
                    f"{name} must have a value for each of {len(self.seen)} seen units, but is {tuple(values.shape)}."
                )
            vars(self)[name] = None if values is None else values.expand(len(self.seen))

    @property
    def seen(self) -> np.ndarray:
        """The positions of the units that are not hidden."""
        return np.setdiff1d(np.arange(self.n_spins), self.hidden)

    @property
    def states(self) -> States:
        """Those of the hidden spins together."""
        return States(len(self.hidden), self.hidden_lags)

    @property
    def law(self) -> Emission:
        """That of a seen unit, given its field."""
        return emission_named(self.emission, np.zeros(0) if self.dispersion is None else to_numpy(self.dispersion))

    def dynamics(self) -> simulation.Dynamics:
        """The network's numbers, as compiled code reads them."""
        is_hidden = np.isin(np.arange(self.n_spins), self.hidden)
        highest, means, dispersion = np.full(self.n_spins, np.inf), np.zeros(self.n_spins), np.zeros(self.n_spins)
        ceilings = _USUAL_CEILING if self.ceilings is None else to_numpy(self.ceilings)
        highest[~is_hidden] = _HIGHEST_FIELD if self.emission == SPINS else np.log(ceilings)
        means[~is_hidden] = 0 if self.means is None else to_numpy(self.means)
        dispersion[~is_hidden] = 0 if self.dispersion is None else to_numpy(self.dispersion)
        is_a_spin = is_hidden | (self.emission == SPINS)
        return simulation.Dynamics(by_source(self.filters), is_hidden, is_a_spin, highest, means, dispersion)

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
        """As in `KineticIsing`. Counted units have counts, in a clamp and a first row too. Spins have +-1."""
        return simulation.simulate(
            self, self.dynamics(), n_steps, n_trials, first_row, inputs, clamp, resolve_seed(seed)
        )

    def __repr__(self) -> str:
        lags = f", hidden_lags={self.hidden_lags}" if self.hidden_lags > 1 else ""
        return f"{super().__repr__()[:-1]}, emission={self.emission!r}{lags})"


class Sizes(TypedDict):
    means: np.ndarray
    ceilings: np.ndarray | None


def sizes_of(data: Trials) -> Sizes:
    """The `means` and any `ceilings` of a network that is fitted to this data."""
    seen = data.ever_seen
    return Sizes(
        means=data.mean_events[seen], ceilings=None if data.counts is None else 2.0 * data.counts.max(0)[seen] + 1
    )
