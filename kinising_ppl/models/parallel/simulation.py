"""Run a network forward in time."""

import math
from dataclasses import replace

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers, require_memory, whole_number
from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.vector import exp_in_place
from kinising_ppl.core.data.encoding import UNSEEN, all_unseen, as_array, encode
from kinising_ppl.core.data.trials import Inputs, Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.seeds import stream
from kinising_ppl.models.network import Network
from kinising_ppl.models.problem import Problem, bind

DEFAULT_STEPS = 20


@compiled()
def _draw_rows(
    spins: np.ndarray,
    starts: np.ndarray,
    couplings: np.ndarray,
    network_of_trial: np.ndarray,
    drive: np.ndarray,
    drive_of_row: np.ndarray,
    uniforms: np.ndarray,
) -> None:
    """Replace each unseen entry by +1 with probability sigmoid(2 g). A first row has no field."""
    n = spins.shape[1]
    previous = np.empty(n)
    odds = np.empty(n)
    for trial in range(len(starts) - 1):
        matrix = couplings[network_of_trial[trial]]
        for row in range(starts[trial], starts[trial + 1]):
            for i in range(n):
                field = 0.0
                if row > starts[trial]:
                    field = drive[drive_of_row[row], i]
                    for j in range(n):
                        field += matrix[i, j] * previous[j]
                odds[i] = -2 * field
            exp_in_place(odds)
            for i in range(n):
                if spins[row, i] == UNSEEN:
                    spins[row, i] = 2 * (uniforms[row, i] * (1 + odds[i]) < 1) - 1
                previous[i] = spins[row, i]


def fill_forward(problem: Problem, uniforms: np.ndarray) -> np.ndarray:
    """The problem's spins, with each unseen entry drawn given the row before it."""
    spins = problem.trials.values.copy()
    couplings, drive = problem.arrays()
    _draw_rows(spins, problem.trials.starts, couplings, problem.network_of_trial, drive, problem.drive_of_row, uniforms)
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


def simulate(
    network: Network,
    n_steps: int | None,
    n_trials: int | None,
    first_row: Numbers | None,
    inputs: Inputs | None,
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
    problem = bind(network.replace(n_hidden=0), trials)
    spins = fill_forward(problem, stream(seed, "simulate").random(trials.values.shape))
    return torch.from_numpy(spins.astype(np.float64)).reshape(*(trials.shape or ()), -1, network.n_spins)


def replicate(network: Network, trials: Trials, generator: np.random.Generator) -> np.ndarray:
    """`(row, N)` compact spins that could have been this data: with its first rows, its inputs and its gaps."""
    problem = bind(network, trials)
    values = problem.trials.values
    firsts = trials.starts[:-1]
    blank = all_unseen(*values.shape)
    blank[firsts] = values[firsts]
    spins = fill_forward(replace(problem, trials=replace(problem.trials, values=blank)), generator.random(values.shape))
    spins[problem.trials.unseen] = UNSEEN
    return spins
