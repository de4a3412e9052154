"""Data in continuous time as a Pyro distribution, with the hidden spins summed out."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch.distributions import constraints

from kinising_ppl.core.checks import Numbers, real_tensor
from kinising_ppl.core.data.batch import DataBatch
from kinising_ppl.core.data.continuous import TimedData, as_timed, hide
from kinising_ppl.core.data.flips import Flips
from kinising_ppl.core.data.stimulus import TimedInputs
from kinising_ppl.core.data.traces import Traces
from kinising_ppl.core.errors import DataWarning, InputError, TooExtreme, warn
from kinising_ppl.inference.verbs import any_log_evidence
from kinising_ppl.models.continuous import ContinuousNetwork
from kinising_ppl.models.glauber.network import Glauber
from kinising_ppl.models.plates import Placement, joint_shape
from kinising_ppl.models.soft.network import SoftSpins


class _SeenPaths(TorchDistribution):
    """One value is a whole data set, with all its trials. Along batch axes, the values are a `DataBatch`."""

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.real

    def __init__(self, network: ContinuousNetwork) -> None:
        self._placement = placement = Placement()
        if placement.misplaced:
            placed = {
                name: placement.place(each, network._event_axes[name]) for name, each in network._blocks().items()
            }
            network = network._with_blocks(placed)
        self.network = network
        super().__init__(torch.Size(network.batch_shape), validate_args=False)

    def expand(self, batch_shape: Iterable[int], _instance: object = None) -> _SeenPaths:
        wider = copy.copy(self)
        TorchDistribution.__init__(wider, joint_shape(self.batch_shape, batch_shape), validate_args=False)
        self._placement.check(wider.batch_shape)
        return wider

    def _members(self, network: ContinuousNetwork, shape: torch.Size) -> list[ContinuousNetwork]:
        """The network at each place of a batch."""
        own = [network.member(index) for index in np.ndindex(network.batch_shape)]
        return [own[k] for k in np.broadcast_to(np.arange(len(own)).reshape(network.batch_shape), shape).flat]

    def log_prob(self, value: TimedData | Sequence[TimedData] | DataBatch) -> torch.Tensor:  # type: ignore[override]
        """The log evidence of all trials. A network that is out of range gets minus infinity."""
        data = value if isinstance(value, DataBatch) else as_timed(value)
        if not data.shape and self._plates_repeat_the_network():
            raise InputError(
                f"{type(self).__name__} takes all trials as one value, so observe it outside any plate of trials. For "
                "a plate of groups, observe a DataBatch."
            )
        shape = joint_shape(self.batch_shape, data.shape)

        def of_one(network: ContinuousNetwork, own: TimedData) -> torch.Tensor:
            try:
                return any_log_evidence(network, own).sum()
            except (TooExtreme, np.linalg.LinAlgError):  # which NUTS sees as a divergence
                return sum((0 * each.sum() for each in network._blocks().values()), torch.tensor(-math.inf).double())

        def of_all(network: ContinuousNetwork) -> torch.Tensor:
            pairs = zip(self._members(network, shape), data.expand(shape).numpy().flat, strict=True)
            return torch.stack([of_one(*pair) for pair in pairs]).reshape(shape)

        return self.network.traceably(of_all)

    def _plates_repeat_the_network(self) -> bool:
        """Whether one data set would count several times, other than once for each draw."""
        draws = self._placement.draws
        n_axes = draws.n_batch_axes - 1 if draws else len(self.batch_shape)
        own, whole = (
            math.prod(shape[len(shape) - min(n_axes, len(shape)) :])
            for shape in (self.network.batch_shape, self.batch_shape)
        )
        return own < whole

    def _simulate(self, network: ContinuousNetwork, seed: int) -> TimedData:
        raise NotImplementedError

    def sample(self, sample_shape: Iterable[int] = ()) -> TimedData | DataBatch:  # type: ignore[override]
        """Simulated data, with the hidden spins unseen. It draws from torch's generator."""
        shape = torch.Size([*sample_shape, *self.batch_shape])
        members = self._members(self.network, shape)
        drawn = [hide(self._simulate(one, int(torch.randint(2**48, ()))), one.hidden) for one in members]
        return DataBatch(drawn).reshape(shape) if shape else drawn[0]


class HiddenGlauber(_SeenPaths):
    """The density of the seen flips, for NUTS and SVI. Its value is `Flips`, with any number of trials.

    `log_prob` is exact, sums over the trials, and has first derivatives in all of the network's tensors. A
    network that `log_evidence` would refuse as out of range gets minus infinity.

    Args:
        network: its batch shape is the distribution's.
        duration: of what `sample` draws.
        n_trials: likewise.
        inputs: likewise. Observed data carries its own.

    Examples:
        >>> flips = kp.Glauber.random(3, seed=0).simulate(seed=0)
        >>> def model():
        ...     couplings = pyro.sample("couplings", pyro.distributions.Normal(0.0, 1.0).expand([3, 3]).to_event(2))
        ...     pyro.sample("flips", kp.HiddenGlauber(kp.Glauber(couplings, n_hidden=1)), obs=flips)
        >>> pyro.poutine.trace(model).get_trace().log_prob_sum().shape
        torch.Size([])
    """

    def __init__(
        self,
        network: Glauber,
        duration: Numbers = 12.0,
        *,
        n_trials: int | None = None,
        inputs: TimedInputs | None = None,
    ) -> None:
        self.duration = duration
        self.n_trials = n_trials
        self.inputs = inputs
        super().__init__(Glauber.of(network, may_be_a_batch=True))

    def _simulate(self, network: ContinuousNetwork, seed: int) -> Flips:
        return Glauber.of(network).simulate(self.duration, n_trials=self.n_trials, inputs=self.inputs, seed=seed)


class HiddenSoftSpins(_SeenPaths):
    """The density of the seen values, for NUTS and SVI. Its value is `Traces`, with any number of trials.

    `log_prob` sums over the trials, and is exact for a linear network. It has first derivatives in all of the
    network's tensors. An unstable network, made with `allow_unstable=True`, has the log density minus infinity,
    and what `sample` draws from it is NaN.

    Args:
        network: its batch shape is the distribution's.
        times: of what `sample` draws; by default those of `simulate`.
        n_trials: likewise.
        inputs: likewise. Observed data carries its own.

    Examples:
        >>> traces = kp.HiddenSoftSpins(kp.SoftSpins([[0.5]]), times=[0.0, 1.0]).sample()
        >>> kp.HiddenSoftSpins(kp.SoftSpins([[2.0]], allow_unstable=True)).log_prob(traces).item()
        -inf
    """

    def __init__(
        self,
        network: SoftSpins,
        times: Numbers | None = None,
        *,
        n_trials: int | None = None,
        inputs: TimedInputs | None = None,
    ) -> None:
        self.times = None if times is None else real_tensor("times", times)
        self.n_trials = n_trials
        self.inputs = inputs
        super().__init__(SoftSpins.of(network, may_be_a_batch=True))

    def _simulate(self, network: ContinuousNetwork, seed: int) -> Traces:
        soft = SoftSpins.of(network)
        stable = soft if soft.is_stable else soft.replace(couplings=0 * soft.couplings)
        traces = stable.simulate(times=self.times, n_trials=self.n_trials, inputs=self.inputs, seed=seed)
        if stable is soft:
            return traces
        warn(
            "Some networks are unstable, so their traces are NaN. Leave those out, or use a narrower prior.",
            DataWarning,
        )
        return hide(traces, range(soft.n_spins))
