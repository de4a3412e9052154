"""Exact simulation. Updates come as a Poisson process, and each draws one spin anew from its field."""

from typing import Protocol

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers, real_tensor, require_memory, whole_number
from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.data.changes import Changes
from kinising_ppl.core.data.encoding import all_unseen, as_array, encode, is_seen
from kinising_ppl.core.data.flips import Flips
from kinising_ppl.core.data.stimulus import Stimulus, TimedInputs, stimuli_of
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.seeds import stream
from kinising_ppl.core.tracing import to_numpy


class Dynamics(Protocol):
    """What a simulation reads of a `Glauber` network."""

    @property
    def n_spins(self) -> int: ...
    @property
    def names(self) -> tuple[str, ...] | None: ...
    @property
    def couplings(self) -> torch.Tensor: ...
    @property
    def rate(self) -> torch.Tensor: ...
    def drives(self, inputs: np.ndarray) -> torch.Tensor: ...


@compiled()
def _update(
    couplings: np.ndarray, drives: np.ndarray, state: np.ndarray, spins: np.ndarray, thresholds: np.ndarray
) -> np.ndarray:
    """The state that each update draws, given its drive. A logistic threshold is below 2 g with the odds exp(2 g)."""
    drawn = np.empty(len(spins), dtype=np.int8)
    for update, i in enumerate(spins):
        field = drives[update]
        for j in range(len(state)):
            field += couplings[i, j] * state[j]
        drawn[update] = 1 if thresholds[update] < 2 * field else -1
        state[i] = drawn[update]
    return drawn


def simulate_trial(
    network: Dynamics, duration: float, given: np.ndarray, stimulus: Stimulus, generator: np.random.Generator
) -> Changes:
    """One trial, from a first state whose unseen entries are drawn."""
    n = network.n_spins
    first = np.where(is_seen(given), given, generator.choice([-1, 1], n)).astype(np.int8)
    n_updates = generator.poisson(n * network.rate.item() * duration)
    times = np.sort(generator.uniform(0, duration, n_updates))
    spins = generator.integers(n, size=n_updates)
    couplings = np.array(to_numpy(network.couplings), order="C")
    drives = to_numpy(network.drives(stimulus.values))[stimulus.pieces_until(times), spins]
    drawn = _update(couplings, drives, first.astype(np.float64), spins, generator.logistic(size=n_updates))
    updates = Changes(first, times, spins, drawn, duration, stimulus)
    return updates.only(drawn != updates.states_before())


def simulate(
    network: Dynamics,
    duration: Numbers,
    n_trials: int | None,
    first_state: Numbers | None,
    inputs: TimedInputs | None,
    seed: int,
) -> Flips:
    """`Glauber.simulate`."""
    durations = real_tensor("duration", duration, 0).detach().numpy()
    given = all_unseen(1, network.n_spins)[0] if first_state is None else encode(as_array(first_state))
    asked = () if n_trials is None else (whole_number("n_trials", n_trials, 1),)
    shapes = {durations.shape, given.shape[:-1], asked} - {()}
    shape = min(shapes, default=())
    if len(shapes) > 1 or len(shape) > 1 or 0 in shape or given.shape[-1:] != (network.n_spins,):
        raise InputError(
            f"duration, n_trials and first_state must agree on the trials, and a state has {network.n_spins} spins. "
            f"They have the shapes {durations.shape}, {asked} and {given.shape}."
        )
    if not durations.all():
        raise InputError("duration must be above zero, but got 0.")
    durations = np.broadcast_to(durations, shape or (1,))
    require_memory(70.0 * network.n_spins * network.rate.item() * durations.sum(), "The simulation", "Shorten it.")
    firsts = np.broadcast_to(given, (len(durations), network.n_spins))
    spans = np.column_stack([0 * durations, durations])
    stimuli = [Stimulus.none()] * len(spans) if inputs is None else stimuli_of(inputs, spans)
    trials = [
        simulate_trial(network, float(durations[trial]), first, stimuli[trial], stream(seed, "glauber", trial))
        for trial, first in enumerate(firsts)
    ]
    return Flips._of(trials, shape != (), network.names)
