"""Run a network of counted units or hidden cells forward. Its state is held as events: counts, or 1 for +1."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers
from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.data.encoding import LARGEST_COUNT, as_array, decode, encode, encode_counts, spins_of
from kinising_ppl.core.data.trials import Inputs, Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.seeds import stream
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.models.network import Clamp, Network
from kinising_ppl.models.parallel.runaway import NO_EXHAUSTION, NO_LEVELS, Exhaustion, RanAway, has_run_away
from kinising_ppl.models.parallel.simulation import blank_trials, clamped_courses
from kinising_ppl.models.problem import with_all_columns


class Dynamics(NamedTuple):
    """`filters` is `(source, lag, target)`, and all else has an entry for each spin.

    Attributes:
        is_a_spin: whether it is -1 or +1, and not a count.
        highest: where the part of its field that is not from hidden spins is cut off.
        means: the events that a gap counts as.
    """

    filters: np.ndarray
    is_hidden: np.ndarray
    is_a_spin: np.ndarray
    highest: np.ndarray
    means: np.ndarray
    dispersion: np.ndarray


@compiled()
def _run(
    dynamics: Dynamics,
    events: np.ndarray,
    fields: np.ndarray,
    starts: np.ndarray,
    exhaustion: Exhaustion,
    levels: np.ndarray,
    generator: np.random.Generator,
) -> bool:
    """Draw the events that are NaN. `fields` holds those at rest, and ends with each entry's mean given the past.

    If a unit runs away past its level, this stops and returns False.
    """
    n, n_lags, _ = dynamics.filters.shape
    hidden = np.flatnonzero(dynamics.is_hidden)
    for trial in range(len(starts) - 1):
        first, stop = starts[trial], starts[trial + 1]
        ages = np.full(n, n_lags)
        n_recent, rests_until = np.zeros(n), np.zeros(n, np.int64)
        for row in range(first, stop):
            for i in range(n):
                field = min(fields[row, i], dynamics.highest[i])
                for h in hidden:
                    field -= dynamics.filters[h, 0, i]
                    if ages[h] < n_lags:
                        field += 2 * dynamics.filters[h, ages[h], i]
                mean = 1 / (1 + np.exp(-2 * field)) if dynamics.is_a_spin[i] else min(np.exp(field), LARGEST_COUNT)
                if row == first:
                    mean = 0.5 if dynamics.is_hidden[i] else dynamics.means[i]
                if len(exhaustion.most) and not dynamics.is_hidden[i] and row > first:
                    n_recent[i] += events[row - 1, i]
                    if row - exhaustion.n_rows > first:
                        n_recent[i] -= events[row - 1 - exhaustion.n_rows, i]
                    if n_recent[i] > exhaustion.most[i] and row >= rests_until[i]:
                        rests_until[i] = row + exhaustion.n_rows
                    mean *= row >= rests_until[i]
                fields[row, i] = mean
                if not np.isnan(events[row, i]):
                    fields[row, i] = events[row, i]
                elif dynamics.is_a_spin[i]:
                    events[row, i] = generator.random() < mean
                else:
                    if dynamics.dispersion[i] > 0:
                        mean *= generator.gamma(1 / dynamics.dispersion[i], dynamics.dispersion[i])
                    events[row, i] = min(generator.poisson(mean), LARGEST_COUNT)
            for j in range(n):
                height = events[row, j] * (1 + dynamics.is_a_spin[j])
                if dynamics.is_hidden[j]:
                    ages[j] = 0 if height else ages[j] + 1
                elif height:
                    for lag in range(min(n_lags, stop - row - 1)):
                        for i in range(n):
                            fields[row + 1 + lag, i] += height * dynamics.filters[j, lag, i]
            if has_run_away(events, row, row + 1, levels):
                return False
    return True


def run(
    network: Network,
    dynamics: Dynamics,
    trials: Trials,
    events: np.ndarray,
    generator: np.random.Generator,
    exhaustion: Exhaustion = NO_EXHAUSTION,
    levels: np.ndarray = NO_LEVELS,
) -> np.ndarray:
    """Fill in `(row, N)` events on these trials' inputs, and return each entry's mean given the rows before it."""
    at_rest = dynamics.filters[dynamics.is_a_spin].sum((0, 1)) - dynamics.filters[dynamics.is_hidden, 0].sum(0)
    fields = np.tile(to_numpy(network.biases) - at_rest, (trials.n_rows, 1))
    if trials.inputs is not None and network.input_weights is not None:
        fields += to_numpy(trials.inputs @ network.input_weights.T)[trials.input_rows()]
    if not _run(dynamics, events, fields, trials.starts, exhaustion, levels, generator):
        raise RanAway
    return fields


def _events_of(values: np.ndarray, is_a_spin: bool) -> np.ndarray:
    """Those of one spin's values as a user gave them."""
    if is_a_spin:
        return (decode(encode(values)) + 1) / 2
    encode_counts(values.reshape(-1, 1))  # it refuses what are no counts
    return values


def apply_clamp(clamp: Clamp, network: Network, dynamics: Dynamics, events: np.ndarray) -> None:
    """Write the clamp into `(trial, row, N)` events."""
    for spin, rows, course in clamped_courses(clamp, network, events.shape[1]):
        own = events[:, rows, spin]
        np.copyto(own, _events_of(course, dynamics.is_a_spin[spin]), where=np.isnan(own))


def as_values(dynamics: Dynamics, events: np.ndarray) -> np.ndarray:
    """Counts, and -1 or +1 for spins."""
    return np.where(dynamics.is_a_spin, 2 * events - 1, events)


def simulate(
    network: Network,
    dynamics: Dynamics,
    n_steps: int | None,
    n_trials: int | None,
    first_row: Numbers | None,
    inputs: Inputs | None,
    clamp: Clamp | None,
    seed: int,
) -> torch.Tensor:
    """See `SpikingNetwork.simulate`."""
    n = network.n_spins
    first = np.full(n, np.nan) if first_row is None else np.atleast_1d(as_array(first_row))
    if first.ndim > 1 and n_trials is None:
        n_trials = len(first)
    trials = with_all_columns(network, blank_trials(network, n_steps, n_trials, inputs))
    if first.shape not in ((n,), (trials.n_trials, n)):
        raise InputError(f"first_row must have shape {(n,)} or {(trials.n_trials, n)}, but got {first.shape}.")
    events = np.full((trials.n_trials, trials.lengths[0], n), np.nan)
    for spin, is_a_spin in enumerate(dynamics.is_a_spin):
        events[:, 0, spin] = _events_of(np.atleast_1d(first[..., spin]), is_a_spin)
    if clamp is not None:
        apply_clamp(clamp, network, dynamics, events)
    run(network, dynamics, trials, events.reshape(-1, n), stream(seed, "simulate"))
    return torch.from_numpy(as_values(dynamics, events)).reshape(*(trials.shape or ()), -1, n)


def replicate(
    network: Network,
    dynamics: Dynamics,
    data: Trials,
    generator: np.random.Generator,
    *,
    stable: bool,
    levels: np.ndarray,
) -> Trials:
    """All N columns of data that could have been this: with its first rows, its inputs and its gaps."""
    trials = with_all_columns(network, data)
    firsts = trials.starts[:-1]
    unseen = trials.unseen
    events = np.full(unseen.shape, np.nan)
    events[firsts] = np.where(unseen[firsts], np.nan, trials.events[firsts])
    exhaustion = Exhaustion.beyond(trials, dynamics.filters.shape[1]) if stable else NO_EXHAUSTION
    run(network, dynamics, trials, events, generator, exhaustion, levels)
    counts = None if trials.counts is None else events.astype(np.uint16) * ~unseen
    return replace(trials, values=spins_of(events, unseen), counts=counts)
