"""Data in continuous time as a Pyro distribution, with the hidden spins summed out."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch.distributions import constraints

from kinising_ppl.core.checks import Numbers, real_tensor
from kinising_ppl.core.data.continuous import hide
from kinising_ppl.core.data.flips import Flips
from kinising_ppl.core.data.traces import Traces
from kinising_ppl.core.errors import InputError, TooExtreme
from kinising_ppl.inference.glauber import evidence as glauber
from kinising_ppl.inference.soft import api as soft
from kinising_ppl.models.continuous import ContinuousNetwork
from kinising_ppl.models.glauber.network import Glauber
from kinising_ppl.models.soft.network import SoftSpins

Kind = TypeVar("Kind", bound=ContinuousNetwork)


class _SeenPaths(TorchDistribution):
    """One value is a whole data set, with all its trials, and not a tensor."""

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.real

    def expand(self, batch_shape: Iterable[int], _instance: object = None) -> _SeenPaths:
        if tuple(batch_shape):
            raise InputError(f"{type(self).__name__} takes all trials as one value, so observe it outside any plate.")
        return self

    def _total(self, network: Kind, log_evidence: Callable[[Kind], torch.Tensor]) -> torch.Tensor:
        """A network that is out of range gets minus infinity, which NUTS sees as a divergence."""

        def of_network(network: Kind) -> torch.Tensor:
            try:
                return log_evidence(network).sum()
            except (TooExtreme, np.linalg.LinAlgError):
                tensors = (value for value in network._fields().values() if isinstance(value, torch.Tensor))
                return sum((0 * tensor.sum() for tensor in tensors), torch.tensor(-math.inf, dtype=torch.float64))

        return network.traceably(of_network)

    def _seed(self, sample_shape: Iterable[int]) -> int:
        """From torch's generator."""
        if tuple(sample_shape):
            raise InputError(f"{type(self).__name__} draws one data set at a time. For several trials, pass n_trials.")
        return int(torch.randint(2**48, ()))


class HiddenGlauber(_SeenPaths):
    """The density of the seen flips, for NUTS and SVI. Its value is `Flips`, with any number of trials.

    `log_prob` is exact, sums over the trials, and has first derivatives in the couplings, the biases and the rate. A
    network that `log_evidence` would refuse as out of range gets minus infinity.

    Args:
        network: the network.
        duration: of what `sample` draws.
        n_trials: likewise.

    Examples:
        >>> flips = kp.Glauber.random(3, seed=0).simulate(seed=0)
        >>> def model():
        ...     couplings = pyro.sample("couplings", pyro.distributions.Normal(0.0, 1.0).expand([3, 3]).to_event(2))
        ...     pyro.sample("flips", kp.HiddenGlauber(kp.Glauber(couplings, n_hidden=1)), obs=flips)
        >>> pyro.poutine.trace(model).get_trace().log_prob_sum().shape
        torch.Size([])
    """

    def __init__(self, network: Glauber, duration: Numbers = 12.0, *, n_trials: int | None = None) -> None:
        self.network = Glauber.of(network)
        self.duration = duration
        self.n_trials = n_trials
        super().__init__(validate_args=False)

    def log_prob(self, value: Flips | Sequence[Flips]) -> torch.Tensor:  # type: ignore[override]
        """The log evidence of all trials."""
        return self._total(self.network, lambda network: glauber.log_evidence(network, value))

    def sample(self, sample_shape: Iterable[int] = ()) -> Flips:  # type: ignore[override]
        """Simulated flips, with the hidden spins unseen."""
        drawn = self.network.simulate(self.duration, n_trials=self.n_trials, seed=self._seed(sample_shape))
        return hide(drawn, self.network.hidden)


class HiddenSoftSpins(_SeenPaths):
    """The density of the seen values, for NUTS and SVI. Its value is `Traces`, with any number of trials.

    `log_prob` sums over the trials, and is exact for a linear network. It has first derivatives in the couplings, the
    biases and both noises. An unstable network, made with `allow_unstable=True`, has the log density minus infinity.

    Args:
        network: the network.
        times: of what `sample` draws; by default those of `simulate`.
        n_trials: likewise.

    Examples:
        >>> traces = kp.HiddenSoftSpins(kp.SoftSpins([[0.5]]), times=[0.0, 1.0]).sample()
        >>> kp.HiddenSoftSpins(kp.SoftSpins([[2.0]], allow_unstable=True)).log_prob(traces).item()
        -inf
    """

    def __init__(self, network: SoftSpins, times: Numbers | None = None, *, n_trials: int | None = None) -> None:
        self.network = SoftSpins.of(network)
        self.times = None if times is None else real_tensor("times", times)
        self.n_trials = n_trials
        super().__init__(validate_args=False)

    def log_prob(self, value: Traces | Sequence[Traces]) -> torch.Tensor:  # type: ignore[override]
        """The log evidence of all trials."""
        return self._total(self.network, lambda network: soft.log_evidence(network, value))

    def sample(self, sample_shape: Iterable[int] = ()) -> Traces:  # type: ignore[override]
        """Simulated traces, with the hidden spins unseen."""
        drawn = self.network.simulate(times=self.times, n_trials=self.n_trials, seed=self._seed(sample_shape))
        return hide(drawn, self.network.hidden)
