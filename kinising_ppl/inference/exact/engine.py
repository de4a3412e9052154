"""Exact answers for a problem, in its flat layout."""

import math
from typing import Any

import numpy as np
import torch

from kinising_ppl.core.vector import add_rows
from kinising_ppl.inference.exact.chain import Chain, as_chain
from kinising_ppl.inference.exact.schedule import Task, run
from kinising_ppl.models.problem import Problem


def first_row_log_probability(problem: Problem) -> np.ndarray:
    """log P(the seen entries of each trial's first row), which is uniform."""
    return -math.log(2) * np.count_nonzero(problem.trials.values[problem.trials.starts[:-1]], axis=1)


def marginals(problem: Problem, *, smoothed: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The magnetization `(row, N)`, smoothed or filtered, and each trial's log evidence."""
    chain, starts = as_chain(problem), problem.trials.starts
    problem.require_floats(1, "The magnetization")
    magnetization, log_steps = np.empty(chain.spins.shape), np.zeros(len(chain.spins))

    def work(task: Task) -> None:
        for rows, window in task.smoothed_windows() if smoothed else task.filtered_windows():
            window.write_magnetizations(magnetization[rows], smoothed=smoothed)
            log_steps[rows][:-1] = window.log_steps()

    list(run(chain, starts, work))
    return magnetization, np.add.reduceat(log_steps, starts[:-1]) + first_row_log_probability(problem)


def state_probabilities(chain: Chain, starts: np.ndarray) -> np.ndarray:
    """Each row's posterior over its states, laid out by `chain.edges`."""
    probabilities = np.empty(chain.edges[-1])

    def work(task: Task) -> None:
        for rows, window in task.smoothed_windows():
            probabilities[chain.edges[rows.start] : chain.edges[rows.stop]] = window.posterior()

    list(run(chain, starts, work))
    return probabilities


def step_log_probabilities(chain: Chain, starts: np.ndarray) -> np.ndarray:
    """For each row, log P(the next row's seen entries | the rows so far), or 0 where a trial ends."""
    log_steps = np.zeros(len(chain.spins))

    def work(task: Task) -> None:
        for rows, window in task.filtered_windows():
            log_steps[rows][:-1] = window.log_steps()

    list(run(chain, starts, work))
    return log_steps


def evidence_and_gradient(
    chain: Chain, starts: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each trial's log evidence given its first row, and the gradient of their weighted sum in couplings and drive."""
    log_steps = np.zeros(len(chain.spins))
    row_weights = np.ones(len(log_steps)) if weights is None else np.repeat(weights, np.diff(starts))

    def work(task: Task) -> tuple[list[tuple[int, np.ndarray]], int, np.ndarray]:
        drive_rows = chain.drive_row[task.start : task.stop]
        lowest = int(drive_rows.min())
        terms, by_drive = [], np.zeros((drive_rows.max() - lowest + 1, chain.drive.shape[1]))
        for rows, window in task.smoothed_windows():
            residuals, by_coupling = window.gradient(row_weights[rows])
            add_rows(by_drive, chain.drive_row[rows][1:] - lowest, residuals)
            terms += by_coupling
            log_steps[rows][:-1] = window.log_steps()
        return terms, lowest, by_drive

    by_coupling, by_drive = np.zeros(chain.couplings.shape), np.zeros(chain.drive.shape)
    for terms, lowest, part in run(chain, starts, work):
        by_drive[lowest : lowest + len(part)] += part
        for first, term in terms:
            by_coupling[first : first + len(term)] += term
    return np.add.reduceat(log_steps, starts[:-1]), by_coupling, by_drive


class _Evidence(torch.autograd.Function):
    """The gradient comes from the posterior, so no tape is kept through time."""

    @staticmethod
    def forward(ctx: Any, couplings: torch.Tensor, drive: torch.Tensor, problem: Problem) -> torch.Tensor:
        ctx.save_for_backward(couplings, drive)  # so that torch notices if they are changed in place
        ctx.problem, ctx.chain = problem, as_chain(problem)
        values, *ctx.gradients = evidence_and_gradient(ctx.chain, problem.trials.starts)
        return torch.from_numpy(values)

    @staticmethod
    def backward(ctx: Any, *upstream: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, None]:
        _ = ctx.saved_tensors
        if torch.is_grad_enabled():
            raise ValueError(
                "log_evidence has first derivatives only. For second ones, differentiate the Pyro program."
            )
        weights, gradients = upstream[0].numpy().astype(np.float64), ctx.gradients
        if (weights == weights[0]).all():  # a sum or a mean over trials: the gradient is known already
            gradients = [weights[0] * gradient for gradient in gradients]
        else:
            gradients = evidence_and_gradient(ctx.chain, ctx.problem.trials.starts, weights)[1:]
        return torch.from_numpy(gradients[0]), torch.from_numpy(gradients[1]), None


def evidence(problem: Problem) -> torch.Tensor:
    """Each trial's log evidence given its first row, differentiable in the network."""
    if torch.is_grad_enabled() and (problem.couplings.requires_grad or problem.drive.requires_grad):
        return _Evidence.apply(problem.couplings, problem.drive, problem)
    starts = problem.trials.starts
    return torch.from_numpy(np.add.reduceat(step_log_probabilities(as_chain(problem), starts), starts[:-1]))


def paths(problem: Problem, uniforms: np.ndarray | None) -> np.ndarray:
    """`(sample, row, N)` posterior paths, one for each row of `uniforms`; without them, the most likely path."""
    chain, best = as_chain(problem), uniforms is None
    numbers = np.full((1, len(chain.spins)), np.nan) if uniforms is None else uniforms
    drawn = np.repeat(chain.spins[None], len(numbers), axis=0)

    def work(task: Task) -> None:
        for rows, window, checkpoint in task.windows_from_the_end(maximise=best):
            window.forward(checkpoint, maximise=best)
            window.trace_back(numbers[:, rows], drawn[:, rows], last_is_set=rows.stop < task.stop)

    list(run(chain, problem.trials.starts, work, in_logs=best))
    return drawn
