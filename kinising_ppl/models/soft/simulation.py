"""Draw the paths of soft spins."""

import math

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers, real_tensor, require_memory, whole_number
from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.data.layout import starts_of
from kinising_ppl.core.data.stimulus import TimedInputs
from kinising_ppl.core.data.traces import Traces
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.seeds import stream
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.models.soft.dynamics import SoftDynamics
from kinising_ppl.models.soft.transitions import Steps, transitions

_STEPS_IN_A_TIME_CONSTANT = 50


@compiled()
def _run_linear(
    means: np.ndarray, propagators: np.ndarray, noise_factors: np.ndarray, kinds: np.ndarray, values: np.ndarray
) -> None:
    """Replace standard normal numbers by the path. The first three arguments are `Transitions`."""
    n = values.shape[1]
    before = np.zeros(n)
    row = np.empty(n)
    for t, kind in enumerate(kinds):
        mean = means[min(t, len(means) - 1)]
        for j in range(n):
            before[j] -= mean[j]
        for i in range(n):
            total = mean[i]
            for j in range(n):
                total += propagators[kind, i, j] * before[j] + noise_factors[kind, i, j] * values[t, j]
            row[i] = total
        for i in range(n):
            values[t, i] = before[i] = row[i]


@compiled()
def _run_tanh(
    couplings: np.ndarray,
    drives: np.ndarray,
    noise: np.ndarray,
    leak: float,
    times: np.ndarray,
    longest: float,
    generator: np.random.Generator,
) -> np.ndarray:
    """One trial, by the steps of `grid.StepLaw`. `drives` has a row for each time."""
    n = len(couplings)
    values = np.empty((len(times), n))
    x = drives[0] / leak + noise / math.sqrt(2 * leak) * generator.standard_normal(n)
    for t in range(len(times)):
        length = times[t] - times[max(t - 1, 0)]
        n_parts = math.ceil(length / longest)
        for _ in range(n_parts):
            decay = math.exp(-leak * length / n_parts)
            fields = couplings @ np.tanh(x) + drives[t]
            for i in range(n):
                kick = noise[i] * math.sqrt((1 - decay**2) / (2 * leak)) * generator.standard_normal()
                x[i] = decay * x[i] + (1 - decay) / leak * fields[i] + kick
        for i in range(n):
            values[t, i] = x[i]
    return values


def draw(network: SoftDynamics, like: Traces, generator: np.random.Generator) -> Traces:
    """A simulation with the times, the trials and the inputs of some data."""
    n = network.n_spins
    require_memory(20.0 * len(like.row_times) * n, "The simulation", "Use fewer rows or trials.")
    if network.activation == "linear":
        steps = Steps.of(like.row_times, like.starts)
        with torch.no_grad():
            law = transitions(network, steps.lengths, like._row_inputs)
        means, propagators, factors = (np.ascontiguousarray(to_numpy(part)) for part in law)
        values = generator.standard_normal((len(like.row_times), n))
        _run_linear(means, propagators, factors, steps.kinds, values)
    else:
        tensors = (
            network.couplings,
            network.drives(like._row_inputs).expand(len(like.row_times), n),
            network.noise.expand(n),
        )
        couplings, drives, noise = (np.array(to_numpy(tensor), order="C") for tensor in tensors)
        longest = 1 / (_STEPS_IN_A_TIME_CONSTANT * (network.leak + np.linalg.norm(couplings, 2)))
        trials = zip(np.split(drives, like.starts[1:-1]), np.split(like.row_times, like.starts[1:-1]), strict=True)
        values = np.concatenate(
            [_run_tanh(couplings, own, noise, network.leak, clock, longest, generator) for own, clock in trials]
        )
    if network.reading_noise is not None:
        deviations = to_numpy(network.reading_noise) * ~np.isin(np.arange(n), network.hidden)
        values += deviations * generator.standard_normal(values.shape)
    return like._with(row_values=values, names=network.names, notes=())


def simulate(
    network: SoftDynamics, times: Numbers, n_trials: int | None, inputs: TimedInputs | None, seed: int
) -> Traces:
    """`SoftSpins.simulate`."""
    clock = real_tensor("times", times).detach().numpy()
    if clock.ndim != 1:
        raise InputError(f"times must be one list for all trials, but has shape {clock.shape}.")
    blank = Traces(np.empty((len(clock), 0)), clock)
    if n_trials is not None:
        starts = starts_of([len(clock)] * whole_number("n_trials", n_trials, 1))
        blank = blank._with(row_times=np.tile(clock, n_trials), starts=starts, has_trials=True)
    return draw(network, blank.with_inputs(inputs), stream(seed, "soft spins"))
