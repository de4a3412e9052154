"""The verbs of inference for a `SpikingNetwork`. All are exact, given the seen entries of each first row."""

from __future__ import annotations

import numpy as np
import torch

from kinising_ppl.core.checks import one_of, require_memory, whole_number
from kinising_ppl.core.data.layout import Spins
from kinising_ppl.core.data.trials import Inputs, SpinData, Trials, as_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import SPINS
from kinising_ppl.core.seeds import resolve_seed, stream
from kinising_ppl.core.tracing import Context, to_numpy
from kinising_ppl.inference.paths import Paths
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.inference.spiking.smoother import Readings, Smoother
from kinising_ppl.models.problem import with_all_columns
from kinising_ppl.models.spiking.fields import known_fields, weights_of_states
from kinising_ppl.models.spiking.network import SpikingNetwork


def readings_of(network: SpikingNetwork, observed: SpinData, inputs: Inputs | None = None) -> Readings:
    """The data, checked against the network."""
    trials = with_all_columns(network, as_trials(observed, inputs, counts=network.emission != SPINS))
    readings = Readings(trials, np.array(network.hidden, dtype=np.int64))
    readings.require_room(network.states)
    return readings


def smoother_at(network: SpikingNetwork, readings: Readings, fields: np.ndarray) -> Smoother:
    """Given the `known_fields`."""
    capped = np.minimum(fields, network.dynamics().highest)
    return Smoother(readings, network.law, network.states, capped, to_numpy(weights_of_states(network)))


def smoother_of(network: SpikingNetwork, observed: SpinData, inputs: Inputs | None = None) -> Smoother:
    readings = readings_of(network, observed, inputs)
    return smoother_at(network, readings, to_numpy(known_fields(network, readings.trials)))


def _magnetization(smoother: Smoother, laws: np.ndarray) -> np.ndarray:
    """A seen unit has +1 where it fired, and in a gap the mean of that."""
    readings = smoother.readings
    magnetization = readings.trials.values.astype(np.float64)
    if (is_a_gap := readings.trials.unseen[:, readings.seen]).any():
        silent = smoother.expected(laws, lambda events, log_odds: smoother.emission.probability(0 * events, log_odds))
        magnetization[:, readings.seen] += is_a_gap * np.nan_to_num(1 - 2 * silent)
    magnetization[:, readings.hidden] = (laws @ smoother.states.spins).clip(-1, 1)
    return magnetization


def infer(
    network: SpikingNetwork,
    observed: SpinData,
    *,
    method: str = "auto",
    inputs: Inputs | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """`kp.infer`. It draws nothing, and is too quick for a bar."""
    one_of("For counts or hidden cells, method", method, ("auto", "exact"))
    smoother = smoother_of(network, observed, inputs)
    trials = smoother.readings.trials
    laws, evidence = smoother.smoothed()
    return Posterior(
        trials.restore(_magnetization(smoother, laws)),
        trials.restore(trials.unseen),
        "exact",
        trials.per_trial(evidence),
        names=trials.names,
        row_times=trials.times,
        bin_width=trials.bin_width,
    )


def filter_spins(network: SpikingNetwork, observed: SpinData, *, inputs: Inputs | None = None) -> Spins:
    smoother = smoother_of(network, observed, inputs)
    return smoother.readings.trials.restore(_magnetization(smoother, smoother.filtered()[0]))


class _LogEvidence(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Context,
        fields: torch.Tensor,
        _weights: torch.Tensor,
        _log_dispersion: torch.Tensor,
        network: SpikingNetwork,
        readings: Readings,
    ) -> torch.Tensor:
        ctx.smoother = smoother_at(network, readings, to_numpy(fields))
        ctx.is_below_the_ceiling = ctx.smoother.fields == to_numpy(fields)
        return torch.from_numpy(np.add.reduceat(ctx.smoother.filtered()[1], readings.trials.starts[:-1]))

    @staticmethod
    def backward(ctx: Context, *upstream: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        (weights,) = upstream
        if torch.is_grad_enabled() or (weights != weights[0]).any():
            raise InputError("Here the log evidence has first derivatives of its sum over trials, and no others.")
        found = ctx.smoother.gradient()
        gradients = found.by_field * ctx.is_below_the_ceiling, found.by_weight, found.by_log_dispersion
        return *(weights[0] * torch.from_numpy(each) for each in gradients), None, None


def log_evidence(
    network: SpikingNetwork, observed: SpinData, *, inputs: Inputs | None = None, given_first_row: bool = True
) -> torch.Tensor:
    if not given_first_row:
        raise InputError("For counts or hidden cells, the first row has no law. Leave given_first_row out.")
    readings = readings_of(network, observed, inputs)
    logs = torch.zeros(0) if network.dispersion is None else network.dispersion.log()
    fields = known_fields(network, readings.trials)
    return readings.trials.per_trial(_LogEvidence.apply(fields, weights_of_states(network), logs, network, readings))


def sample_paths(
    network: SpikingNetwork,
    observed: SpinData,
    *,
    n_samples: int = 100,
    inputs: Inputs | None = None,
    seed: int | None = None,
) -> Paths:
    """A seen unit has +1 where it fired, and NaN in a gap."""
    smoother = smoother_of(network, observed, inputs)
    trials = smoother.readings.trials
    seed = resolve_seed(seed)
    require_memory(
        16.0 * whole_number("n_samples", n_samples, 1) * trials.values.size,
        f"Holding {n_samples} paths",
        "Lower n_samples.",
    )
    states = smoother.course.paths(stream(seed, "paths").random((n_samples, trials.n_rows)))
    spins = np.tile(np.where(trials.unseen, np.nan, trials.values), (n_samples, 1, 1))
    spins[..., smoother.readings.hidden] = smoother.states.spins[states]
    return Paths(trials.restore(spins), "exact", True, seed)


def expected_events(network: SpikingNetwork, data: Trials, *, smoothed: bool = False) -> np.ndarray:
    """`(row, N)`: each seen unit's mean count or chance of +1, given the earlier rows or, for the states, all rows."""
    smoother = smoother_of(network, data)
    laws = (smoother.smoothed() if smoothed else smoother.filtered())[0]
    means = np.full(smoother.fields.shape, np.nan)
    means[:, network.seen] = smoother.expected(laws, lambda _, log_odds: smoother.emission.mean(np.exp(log_odds)))
    return means


def log_predictions(network: SpikingNetwork, data: Trials) -> np.ndarray:
    """For each spin, the sum over its seen entries of log P(entry | all earlier rows)."""
    smoother = smoother_of(network, data)
    chances = smoother.expected(smoother.filtered()[0], smoother.emission.probability)
    totals = np.zeros(network.n_spins)
    totals[network.seen] = np.log(chances.clip(1e-300)).sum(0, where=smoother.readings.is_scored)
    return totals
