"""Run a network forward in time."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers, require_memory, whole_number
from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.vector import exp_in_place
from kinising_ppl.core.data.encoding import UNSEEN, all_unseen, as_array, encode, is_unseen
from kinising_ppl.core.data.recording import positions
from kinising_ppl.core.data.trials import Inputs, Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.seeds import stream
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.models.history import SPIKE_HEIGHT, by_source
from kinising_ppl.models.network import Clamp, Network
from kinising_ppl.models.parallel.runaway import (
    NO_EXHAUSTION,
    NO_LEVELS,
    Exhaustion,
    RanAway,
    has_run_away,
    warn_of_runaway,
)
from kinising_ppl.models.problem import Problem, bind, with_all_columns

DEFAULT_STEPS = 20


@compiled()
def _draw_rows(
    spins: np.ndarray,
    starts: np.ndarray,
    couplings: np.ndarray,
    network_of_row: np.ndarray,
    drive: np.ndarray,
    drive_of_row: np.ndarray,
    uniforms: np.ndarray,
    feedback: np.ndarray,
    exhaustion: Exhaustion,
    levels: np.ndarray,
) -> bool:
    """Replace each unseen entry by +1 with probability sigmoid(2 g). A first row has no field.

    A spike that is drawn adds `feedback[source, lag - 2]` to the drive of later rows. If a unit runs away past
    its level, this stops and returns False.
    """
    n = spins.shape[1]
    previous = np.empty(n)
    odds = np.empty(n)
    n_recent = np.zeros(n, np.int64)
    rests_until = np.zeros(n, np.int64)
    for trial in range(len(starts) - 1):
        n_recent[:] = 0
        rests_until[:] = 0
        for row in range(starts[trial], starts[trial + 1]):
            matrix = couplings[network_of_row[row]]
            for i in range(n):
                field = 0.0
                if row > starts[trial]:
                    field = drive[drive_of_row[row], i]
                    for j in range(n):
                        field += matrix[i, j] * previous[j]
                odds[i] = -2 * field
            exp_in_place(odds)
            for i in range(len(exhaustion.most) * (row > starts[trial])):
                n_recent[i] += spins[row - 1, i] == 1
                if row - exhaustion.n_rows > starts[trial]:
                    n_recent[i] -= spins[row - 1 - exhaustion.n_rows, i] == 1
                if n_recent[i] > exhaustion.most[i] and row >= rests_until[i]:
                    rests_until[i] = row + exhaustion.n_rows
                if row < rests_until[i]:
                    spins[row, i] = -1
            for i in range(n):
                if spins[row, i] == UNSEEN:
                    spins[row, i] = 2 * (uniforms[row, i] * (1 + odds[i]) < 1) - 1
                    if feedback.shape[1] and spins[row, i] == 1:
                        for later in range(row + 2, min(starts[trial + 1], row + 2 + feedback.shape[1])):
                            for j in range(n):
                                drive[later, j] += SPIKE_HEIGHT * feedback[i, later - row - 2, j]
                previous[i] = spins[row, i]
            if has_run_away(spins, row, row + 1, levels):
                return False
    return True


def fill_forward(
    problem: Problem,
    uniforms: np.ndarray,
    *,
    feed_back: bool = False,
    exhaustion: Exhaustion = NO_EXHAUSTION,
    levels: np.ndarray = NO_LEVELS,
) -> np.ndarray:
    """The problem's spins, with each unseen entry drawn given the rows before it.

    Only with `feed_back` do the drawn spikes enter the history, as they must in a simulation and must not in a gap.
    """
    spins = problem.trials.values.copy()
    couplings, drive = problem.arrays()
    feedback = np.zeros((spins.shape[1], 0, spins.shape[1]))
    if feed_back and problem.network.lagged_couplings is not None:
        feedback = by_source(problem.network.lagged_couplings)
        drive = drive.copy()
    fields = couplings, problem.network_of_row, drive, problem.drive_of_row
    if not _draw_rows(spins, problem.trials.starts, *fields, uniforms, feedback, exhaustion, levels):
        raise RanAway
    return spins


def blank_trials(network: Network, n_steps: int | None, n_trials: int | None, inputs: Inputs | None) -> Trials:
    """Wholly unseen trials, of the size asked for or implied by the inputs."""
    input_shape = () if inputs is None else as_array(inputs).shape
    if n_steps is None:
        n_steps = input_shape[-2] - 1 if len(input_shape) >= 2 else DEFAULT_STEPS
    if n_trials is None and len(input_shape) == 3:
        n_trials = input_shape[0]
    n_rows = whole_number("n_steps", n_steps) + 1
    trial_axis = () if n_trials is None else (whole_number("n_trials", n_trials, 1),)
    shape = (*network.batch_shape, *(trial_axis or (1,))) if network.batch_shape else trial_axis
    total = math.prod(shape) * n_rows
    require_memory(total * (18.0 * network.n_spins + 24), "The simulation", "Simulate fewer steps or trials at a time.")
    trials = Trials.blank(shape, n_rows, network.n_spins)
    return trials if inputs is None else trials.with_inputs(inputs)


def clamped_courses(clamp: Clamp, network: Network, n_rows: int) -> Iterator[tuple[int, slice, np.ndarray]]:
    """Each clamped spin, its rows and its values. A value for each step leaves the first row alone."""
    if not isinstance(clamp, Mapping):
        raise InputError(f"clamp must map spins to values, as in {{2: +1}}, but got {type(clamp).__name__}.")
    for spin, given in zip(
        positions("clamp", list(clamp), network.n_spins, network.names), clamp.values(), strict=True
    ):
        course = np.atleast_1d(as_array(given))
        if course.shape not in ((1,), (n_rows - 1,), (n_rows,)):
            raise InputError(
                f"A clamp takes one value, or one for each of the {n_rows - 1} steps, but got shape {course.shape}."
            )
        yield spin, slice(int(np.ndim(given) > 0 and len(course) == n_rows - 1), None), course


def apply_clamp(clamp: Clamp, network: Network, values: np.ndarray) -> None:
    """Write the clamp into `(trial, row, N)` compact spins."""
    for spin, rows, course in clamped_courses(clamp, network, values.shape[1]):
        np.copyto(values[:, rows, spin], encode(course), where=is_unseen(values[:, rows, spin]))


def simulate(
    network: Network,
    n_steps: int | None,
    n_trials: int | None,
    first_row: Numbers | None,
    inputs: Inputs | None,
    clamp: Clamp | None,
    seed: int,
) -> torch.Tensor:
    """See `KineticIsing.simulate`."""
    first = None if first_row is None else encode(np.atleast_1d(as_array(first_row)))
    if first is not None and first.ndim > 1 and n_trials is None:
        n_trials = first.shape[-2]
    trials = blank_trials(network, n_steps, n_trials, inputs)
    if first is not None:
        shape = (*(trials.shape or ()), network.n_spins)
        if first.shape != shape[len(shape) - first.ndim :]:
            raise InputError(f"first_row must have shape {shape[-1:]} or {shape}, but got {first.shape}.")
        trials.values[trials.starts[:-1]] = np.broadcast_to(first, shape).reshape(-1, network.n_spins)
    if clamp is not None:
        apply_clamp(clamp, network, trials.values.reshape(trials.n_trials, -1, network.n_spins))
    uniforms = stream(seed, "simulate").random(trials.values.shape)
    if network.start_rates is not None:
        firsts = trials.starts[:-1]
        drawn = np.where(uniforms[firsts] < to_numpy(network.start_rates), 1, -1)
        trials.values[firsts] = np.where(is_unseen(trials.values[firsts]), drawn, trials.values[firsts])
    spins = fill_forward(bind(network.replace(n_hidden=0), trials), uniforms, feed_back=True)
    if not clamp:
        warn_of_runaway(network, spins.reshape(trials.n_trials, -1, network.n_spins))
    return torch.from_numpy(spins.astype(np.float64)).reshape(*(trials.shape or ()), -1, network.n_spins)


def replicate(
    network: Network,
    trials: Trials,
    generator: np.random.Generator,
    varying: tuple[torch.Tensor, np.ndarray] | None = None,
    *,
    stable: bool = False,
    levels: np.ndarray = NO_LEVELS,
) -> Trials:
    """All N columns of spins that could have been this data: with its first rows, its inputs and its gaps.

    `varying` holds several matrices of couplings in place of the network's, and which of them leads into each row.
    If `stable`, a unit that fires faster than it ever does in the data must rest. With `runaway_levels`, a
    simulation that passes them raises `RanAway`.
    """
    trials = with_all_columns(network, trials)
    values = trials.values
    firsts = trials.starts[:-1]
    blank = all_unseen(*values.shape)
    blank[firsts] = values[firsts]
    from_first_rows = bind(network, replace(trials, values=blank))
    if varying is not None:
        row_maps = varying[1], from_first_rows.drive_of_row
        from_first_rows = replace(from_first_rows, couplings=varying[0], row_maps=row_maps)
    n_lags = 1 if network.lagged_couplings is None else network.lagged_couplings.shape[-1] + 1
    exhaustion = Exhaustion.beyond(trials, n_lags) if stable else NO_EXHAUSTION
    uniforms = generator.random(values.shape)
    spins = fill_forward(from_first_rows, uniforms, feed_back=True, exhaustion=exhaustion, levels=levels)
    spins[trials.unseen] = UNSEEN
    return replace(trials, values=spins)
