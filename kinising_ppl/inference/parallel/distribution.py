"""The seen spins of a network as a Pyro distribution, with the hidden ones summed out."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch.distributions import constraints

from kinising_ppl.core.checks import Numbers, real_tensor, whole_number
from kinising_ppl.core.data.encoding import as_array
from kinising_ppl.core.data.trials import Inputs, Trials, as_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.tracing import untraced
from kinising_ppl.inference.parallel.exact.api import log_evidence
from kinising_ppl.models.handlers import type_for_enumeration
from kinising_ppl.models.network import check_network
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.parallel.simulation import DEFAULT_STEPS, fill_forward
from kinising_ppl.models.plates import Placement, joint_shape, with_provenance
from kinising_ppl.models.problem import bind, replayed_on_network

_EVENT_AXES = {"couplings": 2, "biases": 1, "input_weights": 2}


class _SpinsWithGaps(constraints.Constraint):
    is_discrete = True
    event_dim = 2

    def check(self, value: torch.Tensor) -> torch.Tensor:
        return ((value.abs() == 1) | value.isnan()).flatten(-2).all(-1)


class HiddenKineticIsing(TorchDistribution):
    """P(the seen spins of one trial), with event shape `(n_steps + 1, n_observed)`.

    `log_prob` is exact, includes the first row, takes NaN as a gap and has first derivatives in the network, at about
    8 * 4^H operations a step. `sample` draws from torch's generator. Both can be traced by the JIT. Put trials in
    a `pyro.plate`.

    Args:
        network: its batch shape is the distribution's.
        n_steps: transitions in a trial: by default as many as the inputs allow, or 20.
        inputs: `(n_steps + 1, n_inputs)`, perhaps after batch axes, of which the last is that of the trials.
        validate_args: if true, `log_prob` refuses values other than -1, +1 and NaN. Otherwise it reads 0/1 too.

    Examples:
        >>> spins = kp.HiddenKineticIsing(kp.KineticIsing.random(5, n_hidden=2, seed=0), n_steps=10)
        >>> draws = spins.sample((7,))
        >>> draws.shape, spins.log_prob(draws).shape
        (torch.Size([7, 11, 3]), torch.Size([7]))
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = _SpinsWithGaps()

    def __init__(
        self,
        network: KineticIsing,
        n_steps: int | None = None,
        *,
        inputs: Inputs | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_network(network)
        self.network = network
        self.inputs = None if inputs is None else real_tensor("inputs", inputs)
        self._place_any_draws()
        self._dtype = type_for_enumeration()
        self._checks_values = bool(validate_args)
        with untraced():
            input_shape = () if self.inputs is None else tuple(self.inputs.shape)
        if n_steps is None:
            n_steps = input_shape[-2] - 1 if len(input_shape) >= 2 else DEFAULT_STEPS
        event_shape = torch.Size([whole_number("n_steps", n_steps) + 1, network.n_observed])
        super().__init__(
            joint_shape(self.network.batch_shape, input_shape[:-2]), event_shape, validate_args=validate_args
        )

    def _place_any_draws(self) -> None:
        placement = self._placement = Placement()
        if placement.misplaced:
            blocks = {name: block for name in _EVENT_AXES if (block := getattr(self.network, name)) is not None}
            placed = {name: placement.place(block, _EVENT_AXES[name]) for name, block in blocks.items()}
            self.network = self.network._with_blocks(placed)
            # Inputs can only have come from a site that has their axis of time.
            if self.inputs is not None and any(self.inputs.shape[-2] in each.shape[1:] for each in placement.misplaced):
                self.inputs = placement.place(self.inputs, 2)

    def expand(self, batch_shape: Iterable[int], _instance: object = None) -> HiddenKineticIsing:
        wider = self._get_checked_instance(HiddenKineticIsing, _instance)
        vars(wider).update(vars(self))
        TorchDistribution.__init__(
            wider, joint_shape(self.batch_shape, batch_shape), self.event_shape, validate_args=False
        )
        self._placement.check(wider.batch_shape)
        return wider

    def log_prob(self, value: Numbers) -> torch.Tensor:
        """`(..., n_steps + 1, n_observed)` spins to `(...)` log probabilities, broadcast with the batch."""
        if self._checks_values:
            self._validate_sample(torch.as_tensor(as_array(value)))
        log_prob = replayed_on_network(self._log_prob, self.network, value, self.inputs)
        return with_provenance(log_prob.to(self._dtype), self.network._fields(), value, self.inputs)

    def _log_prob(self, network: KineticIsing, value: Numbers, inputs: torch.Tensor | None) -> torch.Tensor:
        spins = as_array(value)
        if spins.shape[-2:] != self.event_shape:
            raise InputError(
                f"Expected spins of shape (..., {self.event_shape[0]}, {self.event_shape[1]}), that is n_steps + 1 "
                f"rows of the seen spins, but got {spins.shape}. Check n_steps and the network's n_hidden."
            )
        shape = joint_shape(self.batch_shape, spins.shape[:-2])
        return log_evidence(network, _one_trial_each(spins, shape, inputs))[..., 0]

    def sample(self, sample_shape: Iterable[int] = ()) -> torch.Tensor:
        """`(*sample_shape, *batch, n_steps + 1, n_observed)` spins."""
        shape = torch.Size([*map(int, sample_shape), *self.batch_shape])
        return replayed_on_network(partial(self._sample, shape), self.network, self.inputs).detach()

    def _sample(self, shape: torch.Size, network: KineticIsing, inputs: torch.Tensor | None) -> torch.Tensor:
        blank = np.full(self.event_shape, np.nan, dtype=np.float32)
        problem = bind(network, _one_trial_each(blank, shape, inputs))
        uniforms = torch.rand(problem.trials.values.shape, dtype=torch.float64).numpy()
        spins = fill_forward(problem, uniforms, feed_back=True)[:, : network.n_observed].astype(np.float64)
        spins[:, network.also_hidden] = np.nan
        return torch.from_numpy(spins).reshape(shape + self.event_shape)

    def __repr__(self) -> str:
        return (
            f"HiddenKineticIsing({self.network}, batch_shape={tuple(self.batch_shape)}, "
            f"n_steps={self.event_shape[0] - 1})"
        )


def _one_trial_each(spins: np.ndarray, shape: torch.Size, inputs: torch.Tensor | None) -> Trials:
    """The spins over all of `shape`, with the axis of one trial that a batch of networks needs."""
    all_spins = np.broadcast_to(spins, (*shape, *spins.shape[-2:]))
    if inputs is not None and inputs.ndim > 3:
        inputs = inputs.expand(*shape, -1, -1).flatten(0, -3)
        all_spins = all_spins.reshape(-1, *spins.shape[-2:])
    trials = as_trials(all_spins, inputs)
    return replace(trials, shape=(*shape, 1))
