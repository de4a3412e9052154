"""The part of each field that the data gives: all but what the hidden spins add."""

import numpy as np
import torch

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.models.history import SPIKE_HEIGHT, Spikes, history_field
from kinising_ppl.models.spiking.network import SpikingNetwork


def spikes_with_gaps(trials: Trials, means: np.ndarray) -> Spikes:
    """How far each entry lies above rest, if a gap counts as its column's mean number of events."""
    events = trials.events
    unseen = trials.unseen
    entries = np.flatnonzero((events > 0) | (unseen & (means > 0)))
    heights = np.where(unseen.flat[entries], means[entries % len(means)], events.flat[entries])
    return Spikes.at(entries, heights * (SPIKE_HEIGHT if trials.counts is None else 1), events.shape, trials.starts)


def known_fields(network: SpikingNetwork, trials: Trials) -> torch.Tensor:
    """`(row, N)`, before any ceiling, with first derivatives in the network. The trials have all N columns."""
    require_memory(32.0 * trials.values.size, "The fields of this network", "Pass less data at a time.")
    dynamics = network.dynamics()
    spikes = spikes_with_gaps(trials, dynamics.means)
    fields = history_field(network.filters, spikes, first_lag=1)
    of_spins, of_hidden = (torch.from_numpy(each * 1.0) for each in (dynamics.is_a_spin, dynamics.is_hidden))
    fields = fields + (network.biases - network.filters.sum(-1) @ of_spins + network.couplings @ of_hidden)
    if trials.inputs is None or network.input_weights is None:
        return fields
    return fields + (trials.inputs @ network.input_weights.T)[trials.input_rows()]


def weights_of_states(network: SpikingNetwork) -> torch.Tensor:
    """`(target, hidden spin * lag)`: those of `States.regressors`."""
    return network.filters[:, list(network.hidden), : network.hidden_lags].flatten(1)
