"""`method="cavity"`: message passing for one large network with many weak, independent couplings.

This is belief propagation with Gaussian fields, as in the TAP equations (Mezard and Montanari, 2009). Averaged over
networks it gives the paper's replica equations. docs/mathematics.md derives it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers
from kinising_ppl.core.data.encoding import is_unseen, seen_part
from kinising_ppl.core.errors import warn
from kinising_ppl.core.gaussian import average_spin
from kinising_ppl.core.iteration import FixedPoint, iterate
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.tracing import refuse_transforms
from kinising_ppl.inference.engines import Engine
from kinising_ppl.inference.posterior import Posterior, posterior_of
from kinising_ppl.models.problem import Problem

# Above these, the method's error is no longer small. docs/methods.md has the measurements.
_MOST_DOMINANCE = 0.2
_MOST_RECIPROCITY = 0.3
_COPIES_OF_THE_SPINS = 48  # in floats: a bound on the peak of an update, with room for the allocator's waste


class Messages(NamedTuple):
    """The state of the iteration. Each is `(row, N)`; gamma and the terms of a step sit on the row that it produces."""

    magnetization: torch.Tensor
    future_field: torch.Tensor  # phi: what later rows say about each spin
    surprise: torch.Tensor  # gamma: the derivative of the step's log probability in the spin's field
    surprise_slope: torch.Tensor  # gamma'
    step_evidence: torch.Tensor  # log((1 + a y) / 2) + V gamma^2 / 2

    def evidence_by_row(self, unseen: torch.Tensor) -> torch.Tensor:
        """Each row's share of the Bethe estimate of the log evidence."""
        phi = self.future_field
        return (self.step_evidence + unseen * (torch.logaddexp(phi, -phi) - phi * self.magnetization)).sum(1)


class Equations:
    """The cavity equations for the rows of one network."""

    def __init__(self, problem: Problem, index: int, rows: np.ndarray) -> None:
        couplings = problem.couplings[index].detach()
        self.spins = torch.from_numpy(seen_part(problem.trials.values[rows])).to(torch.float64)
        self.unseen = torch.from_numpy(is_unseen(problem.trials.values[rows]))
        self.columns = self.unseen.any(0).nonzero()[:, 0]
        # The last row has no next one, so rolling the rows forward never carries anything into a first row.
        self.has_previous = torch.from_numpy(problem.trials.has_next[rows]).roll(1)[:, None].to(torch.float64)
        self.seen_field = self.spins.roll(1, 0) @ couplings.T + problem.drive.detach()[problem.drive_of_row[rows]]
        self.couplings = couplings[:, self.columns]
        self.squares = self.couplings**2

    def start(self, initial: torch.Tensor | None) -> Messages:
        magnetization = self.spins if initial is None else torch.where(self.unseen, initial, self.spins)
        return Messages(magnetization, *[torch.zeros_like(self.spins)] * 4)

    def update(self, old: Messages, damping: float) -> tuple[Messages, float]:
        unseen = self.unseen[:, self.columns]
        m = old.magnetization[:, self.columns]
        variance = self.has_previous * ((1 - m * m).roll(1, 0) @ self.squares.T)
        mean = self.has_previous * (self.seen_field + (m * unseen).roll(1, 0) @ self.couplings.T)
        onsager_term = variance * old.surprise  # what this spin's own value has put into the means of the row before
        up, down, b, c = average_spin(mean - onsager_term, variance)
        y_up = torch.where(self.unseen, torch.sigmoid(2 * old.future_field), (1 + self.spins) / 2)
        y_down = torch.where(self.unseen, torch.sigmoid(-2 * old.future_field), (1 - self.spins) / 2)
        probability = up * y_up + down * y_down  # (1 + a y) / 2
        ratio = self.has_previous * (y_up - y_down) / (2 * probability)
        surprise = (b * ratio).clamp(-2, 2)  # the true bounds, which the far tails would overstep by rounding
        slope = (c * ratio - surprise**2).clamp(-1, 1)
        future_field = torch.zeros_like(self.spins)
        future_field[:, self.columns] = unseen * (
            surprise.roll(-1, 0) @ self.couplings - m * (slope.roll(-1, 0) @ self.squares)
        )
        proposal = torch.where(self.unseen, torch.tanh((up.log() - down.log()) / 2 + future_field), self.spins)
        change = proposal - old.magnetization
        residual = torch.maximum(change.abs().max(), (surprise - old.surprise).abs().max()).item()
        evidence = probability.log() + variance * surprise**2 / 2
        return Messages(old.magnetization + (1 - damping) * change, future_field, surprise, slope, evidence), residual


@dataclass(frozen=True)
class Solution:
    """The messages on all rows of a problem, and how the slowest network's iteration ended."""

    messages: Messages
    converged: bool
    iterations: int
    residual: float

    def log_evidence(self, problem: Problem) -> np.ndarray:
        """The Bethe estimate for each trial."""
        by_row = self.messages.evidence_by_row(torch.from_numpy(problem.trials.unseen))
        return np.add.reduceat(by_row.numpy(), problem.trials.starts[:-1])


def solve(
    problem: Problem,
    *,
    initial: torch.Tensor | None = None,
    damping: float = 0.3,
    tolerance: float = 1e-6,
    max_iterations: int = 500,
    progress: bool = False,
) -> Solution:
    """Iterate each network's equations from a `(row, N)` magnetization. Does not warn."""
    refuse_transforms("the cavity method", problem.couplings, problem.drive)
    ENGINE.require(problem)
    parts: list[tuple[np.ndarray, FixedPoint[Messages]]] = []
    with progress_bar(None, "Sweeps", progress) as bar:
        for index, rows in enumerate(problem.rows_by_network()):
            equations = Equations(problem, index, rows)
            end = iterate(
                equations.update,
                equations.start(None if initial is None else initial[rows]),
                damping=damping,
                tolerance=tolerance,
                max_iterations=max_iterations,
                adapt=True,
                on_update=bar.update,
            )
            parts.append((rows, end))
    messages = Messages(*torch.empty(len(Messages._fields), *problem.trials.values.shape, dtype=torch.float64))
    for rows, end in parts:
        for whole, part in zip(messages, end.state, strict=True):
            whole[rows] = part
    return Solution(
        messages=messages,
        converged=all(end.converged for _, end in parts),
        iterations=max(end.iterations for _, end in parts),
        residual=max(end.residual for _, end in parts),
    )


def _refusal(problem: Problem) -> str | None:
    couplings_as_copies = 3 * problem.network.n_spins / problem.trials.n_rows
    return problem.refusal_of_floats(_COPIES_OF_THE_SPINS + couplings_as_copies, "The cavity method")


def _operations(problem: Problem) -> float:
    """Some 50 sweeps, each with four products by the couplings and an average over a Gaussian field for each entry."""
    return 50 * (8.0 * problem.network.n_spins * problem.trials.n_unseen + 1e4 * problem.trials.values.size)


def doubt_of_couplings(problem: Problem) -> str | None:
    """Why the couplings alone rule the method out, or None.

    The Onsager term allows for the evidence that comes back from the next row. It does not allow for a spin's influence
    coming back two rows later through another unseen spin. The reciprocity, the RMS of sum_l J_jl J_lj, measures that.
    """
    reciprocity = 0.0
    for couplings, rows in zip(problem.couplings.detach(), problem.rows_by_network(), strict=True):
        n_unseen = torch.from_numpy(is_unseen(problem.trials.values[rows]).sum(0)).to(torch.float64)
        returned = (couplings * couplings.T) @ n_unseen / len(rows)
        reciprocity = max(reciprocity, math.sqrt(n_unseen @ returned**2 / max(n_unseen.sum().item(), 1.0)))
    if reciprocity < _MOST_RECIPROCITY:
        return None
    return (
        f"unseen spins are coupled both ways, so their influence echoes back (reciprocity {reciprocity:.2f}, "
        f"limit {_MOST_RECIPROCITY})"
    )


def doubt(problem: Problem, magnetization: torch.Tensor) -> str | None:
    """Why the method cannot be trusted on this problem, or None. Convergence does not reveal it.

    A field is Gaussian only if no single coupling out of an uncertain spin dominates it. The dominance measures that,
    by the fourth powers of the couplings, which set the field's fourth cumulant.
    """
    if reason := doubt_of_couplings(problem):
        return reason
    dominance = 0.0
    for couplings, rows in zip(problem.couplings.detach(), problem.rows_by_network(), strict=True):
        n_unseen = max(int(is_unseen(problem.trials.values[rows]).sum()), 1)
        squared_variances = ((1 - magnetization[rows] ** 2) ** 2).sum(0)
        dominance = max(dominance, math.sqrt(squared_variances @ (couplings**2).square_().sum(0) / n_unseen))
    if dominance < _MOST_DOMINANCE:
        return None
    return f"single couplings are too strong for Gaussian fields (dominance {dominance:.2f}, limit {_MOST_DOMINANCE})"


def warning_about(problem: Problem, solution: Solution) -> str | None:
    """`doubt` as a sentence."""
    reason = doubt(problem, solution.messages.magnetization)
    return reason and f"The cavity method may be inaccurate here: {reason}."


def as_posterior(problem: Problem, solution: Solution, reason: str | None) -> Posterior:
    """The public result."""
    return posterior_of(
        problem,
        solution.messages.magnetization.clamp(-1, 1).numpy(),
        "cavity",
        solution.log_evidence(problem),
        approximate=True,
        converged=solution.converged,
        iterations=solution.iterations,
        residual=solution.residual,
        reason=reason,
    )


def infer(
    problem: Problem,
    *,
    initial: Numbers | Sequence[Numbers] | None = None,
    damping: float = 0.3,
    tolerance: float = 1e-6,
    max_iterations: int = 500,
    progress: bool = False,
) -> Posterior:
    """Solve the cavity equations, at about 8 N H operations a row and sweep."""
    start = None if initial is None else problem.magnetization_rows("initial", initial)
    solution = solve(
        problem, initial=start, damping=damping, tolerance=tolerance, max_iterations=max_iterations, progress=progress
    )
    if not solution.converged:
        warn(
            f"The cavity method did not converge in {solution.iterations} sweeps (residual {solution.residual:.2g}). "
            "Raise max_iterations or damping, or use method='gibbs'."
        )
    return as_posterior(problem, solution, warning_about(problem, solution))


ENGINE = Engine(infer, operations=_operations, refusal=_refusal)
