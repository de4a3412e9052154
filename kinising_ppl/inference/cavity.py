"""`method="cavity"`: message passing for one large network with many weak, independent couplings."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from kinising_ppl.core.errors import warn
from kinising_ppl.core.gaussian import average_spin
from kinising_ppl.core.iteration import FixedPoint, iterate
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.tracing import refuse_transforms
from kinising_ppl.inference.posterior import Posterior, posterior_of
from kinising_ppl.models.problem import Problem

# Above these, the method's error is no longer small. docs/methods.md has the measurements.
MOST_LUMPINESS = 0.2
MOST_ECHO = 0.3
_COPIES_OF_THE_SPINS = 48  # in floats, at the peak of an update; the benchmark of memory checks it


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
        self.spins = torch.from_numpy(problem.trials.values[rows]).to(torch.float64)
        self.unseen = self.spins == 0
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
        unseen, m = self.unseen[:, self.columns], old.magnetization[:, self.columns]
        variance = self.has_previous * ((1 - m * m).roll(1, 0) @ self.squares.T)
        mean = self.has_previous * (self.seen_field + (m * unseen).roll(1, 0) @ self.couplings.T)
        up, down, b, c = average_spin(mean - variance * old.surprise, variance)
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
        by_row = self.messages.evidence_by_row(torch.from_numpy(problem.trials.values == 0))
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
    require_room(problem)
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


def require_room(problem: Problem) -> None:
    """Refuse a problem whose messages would not fit in memory."""
    couplings_as_copies = 3 * problem.network.n_spins / len(problem.trials.values)
    problem.require_floats(_COPIES_OF_THE_SPINS + couplings_as_copies, "The cavity method")


def trust_measures(problem: Problem, magnetization: torch.Tensor) -> tuple[float, float]:
    """How far the worst network is from the method's two assumptions.

    The first number, the lumpiness, is large if single couplings out of uncertain spins are strong, so that fields are
    not Gaussian. The second, the echo, is large if an unseen spin's influence returns to it through another.
    """
    lumpiness = echo = 0.0
    for couplings, rows in zip(problem.couplings.detach(), problem.rows_by_network(), strict=True):
        counts = torch.from_numpy((problem.trials.values[rows] == 0).sum(0)).to(torch.float64)
        total = max(counts.sum().item(), 1.0)
        uncertainty = ((1 - magnetization[rows] ** 2) ** 2).sum(0)
        lumpiness = max(lumpiness, math.sqrt(uncertainty @ (couplings**2).square_().sum(0) / total))
        echo = max(echo, math.sqrt(counts @ ((couplings * couplings.T) @ counts / len(rows)) ** 2 / total))
    return lumpiness, echo


def doubt(problem: Problem, magnetization: torch.Tensor) -> str | None:
    """Why the method cannot be trusted on this problem, or None. Convergence does not reveal it."""
    lumpiness, echo = trust_measures(problem, magnetization)
    if echo >= MOST_ECHO:
        return f"unseen spins echo one another (echo {echo:.2f}, limit {MOST_ECHO})"
    if lumpiness >= MOST_LUMPINESS:
        return f"single couplings are strong (lumpiness {lumpiness:.2f}, limit {MOST_LUMPINESS})"
    return None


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
    initial: Any = None,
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
    why = doubt(problem, solution.messages.magnetization)
    return as_posterior(problem, solution, why and f"The cavity method may be inaccurate here: {why}.")
