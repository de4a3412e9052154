"""Exact answers for a problem, in its flat layout."""

import numpy as np
import torch

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.compiled.vector import add_rows
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.threads import ITEMS_AHEAD
from kinising_ppl.core.tracing import Context
from kinising_ppl.inference.parallel.exact.chain import Chain, as_chain
from kinising_ppl.inference.parallel.exact.schedule import TrialGroup, run
from kinising_ppl.models.problem import Problem

_ESTIMATE_INSTEAD = "estimate_log_evidence gives an estimate for any number, without a gradient."


def marginals(problem: Problem, *, smoothed: bool = True, progress: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The magnetization `(row, N)`, smoothed or filtered, and each trial's log evidence."""
    advice = "Use method='auto'." if smoothed else "infer gives the smoothed magnetization for any number."
    chain = as_chain(problem, advice)
    starts = problem.trials.starts
    problem.require_floats(1, "The magnetization")
    magnetization = np.empty(chain.spins.shape)
    log_steps = np.zeros(len(chain.spins))

    def work(group: TrialGroup) -> None:
        for rows, window in group.smoothed_windows() if smoothed else group.filtered_windows():
            window.write_magnetizations(magnetization[rows], smoothed=smoothed)
            log_steps[rows][:-1] = window.log_steps()
            bar.update(window.n_rows)

    with progress_bar(None, "Rows", progress, total=len(log_steps)) as bar:
        list(run(chain, starts, work))
    return magnetization, np.add.reduceat(log_steps, starts[:-1]) + problem.first_row_log_probability()


def state_probabilities(chain: Chain, starts: np.ndarray, log_readings: np.ndarray | None = None) -> np.ndarray:
    """Each row's posterior over its states, laid out by `chain.edges`."""
    probabilities = np.empty(chain.edges[-1])

    def work(group: TrialGroup) -> None:
        for rows, window in group.smoothed_windows():
            probabilities[chain.edges[rows.start] : chain.edges[rows.stop]] = window.posterior()

    list(run(chain, starts, work, log_readings=log_readings))
    return probabilities


def step_log_probabilities(chain: Chain, starts: np.ndarray, log_readings: np.ndarray | None = None) -> np.ndarray:
    """For each row, log P(the next row's seen entries | the rows so far), or 0 where a trial ends."""
    log_steps = np.zeros(len(chain.spins))

    def work(group: TrialGroup) -> None:
        for rows, window in group.filtered_windows():
            log_steps[rows][:-1] = window.log_steps()

    list(run(chain, starts, work, log_readings=log_readings))
    return log_steps


def evidence_and_gradient(
    chain: Chain,
    starts: np.ndarray,
    weights: np.ndarray | None = None,
    log_readings: np.ndarray | None = None,
    posterior: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each trial's log evidence given its first row, and the gradient of their weighted sum in couplings and drive.

    `posterior` receives each state's probability, which is the gradient in its entry of `log_readings`.
    """
    log_steps = np.zeros(len(chain.spins))
    row_weights = np.ones(len(log_steps)) if weights is None else np.repeat(weights, np.diff(starts))

    n = chain.spins.shape[1]
    n_copies = len(chain.couplings) + (ITEMS_AHEAD + 3) * torch.get_num_threads()
    require_memory(8.0 * n_copies * n**2, f"The gradient in the couplings of {n} spins", "Use fewer units.")

    def work(group: TrialGroup) -> tuple[slice, np.ndarray, slice, np.ndarray]:
        """The networks and the rows of the drive that the group touches, each with its part of the gradient."""
        networks = slice(chain.network[group.start], chain.network[group.stop - 1] + 1)
        own_drive_rows = chain.drive_row[group.start : group.stop]
        drive_rows = slice(own_drive_rows.min(), own_drive_rows.max() + 1)
        by_coupling = np.zeros(chain.couplings[networks].shape)
        by_drive = np.zeros(chain.drive[drive_rows].shape)
        for rows, window in group.smoothed_windows():
            residuals, terms = window.gradient(row_weights[rows])
            add_rows(by_drive, chain.drive_row[rows][1:] - drive_rows.start, residuals)
            for first, term in terms:
                by_coupling[first - networks.start :][: len(term)] += term
            log_steps[rows][:-1] = window.log_steps()
            if posterior is not None:
                posterior[chain.edges[rows.start] : chain.edges[rows.stop]] = window.posterior()
        return networks, by_coupling, drive_rows, by_drive

    by_coupling = np.zeros(chain.couplings.shape)
    by_drive = np.zeros(chain.drive.shape)
    for networks, coupling_part, drive_rows, drive_part in run(chain, starts, work, log_readings=log_readings):
        by_coupling[networks] += coupling_part
        by_drive[drive_rows] += drive_part
    return np.add.reduceat(log_steps, starts[:-1]), by_coupling, by_drive


class _Evidence(torch.autograd.Function):
    """The gradient comes from the posterior, so no tape is kept through time."""

    @staticmethod
    def forward(ctx: Context, couplings: torch.Tensor, drive: torch.Tensor, problem: Problem) -> torch.Tensor:
        ctx.save_for_backward(couplings, drive)  # so that torch notices if they are changed in place
        ctx.problem = problem
        ctx.chain = as_chain(problem, _ESTIMATE_INSTEAD)
        values, *ctx.gradients = evidence_and_gradient(ctx.chain, problem.trials.starts)
        return torch.from_numpy(values)

    @staticmethod
    def backward(ctx: Context, *upstream: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, None]:
        _ = ctx.saved_tensors
        if torch.is_grad_enabled():
            raise InputError(
                "log_evidence has first derivatives only. For second ones, use that of infer(method='reference')."
            )
        weights = upstream[0].numpy().astype(np.float64)
        gradients = ctx.gradients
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
    return torch.from_numpy(
        np.add.reduceat(step_log_probabilities(as_chain(problem, _ESTIMATE_INSTEAD), starts), starts[:-1])
    )


def paths(problem: Problem, uniforms: np.ndarray | None) -> np.ndarray:
    """`(sample, row, N)` posterior paths, one for each row of `uniforms`; without them, the most likely path."""
    chain = as_chain(problem, "sample_paths with method='gibbs' draws paths for any number.")
    best = uniforms is None
    numbers = np.full((1, len(chain.spins)), np.nan) if uniforms is None else uniforms
    drawn = np.repeat(chain.spins[None], len(numbers), axis=0)

    def work(group: TrialGroup) -> None:
        for rows, window, checkpoint in group.windows_from_the_end(maximise=best):
            window.forward(checkpoint, maximise=best)
            window.trace_back(numbers[:, rows], drawn[:, rows], last_is_set=rows.stop < group.stop)

    list(run(chain, problem.trials.starts, work, in_logs=best))
    return drawn
