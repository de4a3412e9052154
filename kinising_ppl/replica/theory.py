"""Solve the replica equations."""

from __future__ import annotations

import math
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers, one_of, real_tensor, require_memory, whole_number
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.iteration import iterate
from kinising_ppl.core.results import Result
from kinising_ppl.core.tracing import refuse_transforms
from kinising_ppl.replica import stationary, transient
from kinising_ppl.replica.distribution import density_and_cdf
from kinising_ppl.replica.step import Step, bayes_error, free_energy

_DISTINCT = 1e-4  # two solutions differ by more than this in Q somewhere


@dataclass(frozen=True, repr=False, eq=False)
class Theory(Result):
    """The best possible inference in a random network, as N grows without bound.

    Arrays have the broadcast shape of lambda and k. Unless the theory is stationary, the overlaps and the error have a
    last axis of `n_steps + 1` rows.

    Attributes:
        observed_fraction: lambda.
        coupling_strength: k.
        n_steps: T, or None if stationary.
        branch: as asked for, or `"initial"` for a start of the user's.
        overlap: Q, the mean of m^2 over hidden spins, which is also that of m times the true spin.
        conjugate_overlap: qhat, the variance of the field that later rows put on a hidden spin.
        bayes_error: the probability that the sign of m is wrong.
        free_energy: f = -<log P(seen spins)> / N, or None if stationary.
        free_energy_rate: f / T or its limit; None if T = 0.
        two_solutions: whether the two starts end apart. Only for `branch="bayes"`.
        free_energy_gap: informed less uninformed, where there are two solutions, else 0. Below zero is the hard phase.
        converged: false if any point stopped early. That also warns.
        iterations: made by the slowest point.
        residual: its last change.

    Examples:
        >>> theory = kp.replica.solve(0.15, 10.0)
        >>> theory.two_solutions.item(), theory.free_energy_gap.item() < 0
        (True, True)
    """

    observed_fraction: torch.Tensor
    coupling_strength: torch.Tensor
    n_steps: int | None
    branch: str
    overlap: torch.Tensor
    conjugate_overlap: torch.Tensor
    bayes_error: torch.Tensor
    free_energy: torch.Tensor | None
    free_energy_rate: torch.Tensor | None
    two_solutions: torch.Tensor | None
    free_energy_gap: torch.Tensor | None
    converged: bool
    iterations: int
    residual: float

    def _axes_of(self, name: str) -> tuple[str, ...]:
        return ("time",) if self.n_steps is not None and name in ("overlap", "conjugate_overlap", "bayes_error") else ()

    def density(self, m: Numbers, *, t: int | None = None) -> torch.Tensor:
        """p(m) of a hidden spin, `(*batch, *m.shape)`, on row `t` if the theory has rows. It carries no gradient."""
        return self._law(m, t)[0]

    def cdf(self, m: Numbers, *, t: int | None = None) -> torch.Tensor:
        """P(magnetization <= m), shaped like `density`."""
        return self._law(m, t)[1]

    def _law(self, m: Numbers, t: int | None) -> torch.Tensor:
        m = real_tensor("m", m).detach()
        state = torch.stack([1 - self.overlap, self.conjugate_overlap], -1)
        row = row_of(t, self.n_steps)
        step = Step(
            *torch.broadcast_tensors(
                *_equations(self.n_steps).steps(self.observed_fraction, self.coupling_strength, state)
            )
        )
        if self.n_steps is not None:
            step = Step(*(part[..., row] for part in step))
        points = zip(*(part.detach().flatten() for part in step), strict=True)
        laws = torch.stack([torch.stack(density_and_cdf(Step(*point), m.flatten())) for point in points], 1)
        return laws.reshape(2, *self.observed_fraction.shape, *m.shape)


def check_row(t: object, n_steps: int) -> int:
    """`t` as a row from 0 to `n_steps`; a negative one counts from the end."""
    if isinstance(t, bool) or not isinstance(t, int | np.integer) or not -n_steps - 1 <= t <= n_steps:
        raise InputError(f"t must be a row from 0 to {n_steps}, but got {t!r}. Mid-time is t={n_steps // 2}.")
    return int(t) % (n_steps + 1)


def row_of(t: int | None, n_steps: int | None) -> int:
    """`check_row`, or 0 for a stationary theory, which takes no `t`."""
    if n_steps is None and t is not None:
        raise InputError(f"A stationary theory has no rows, but got t={t}. Leave t out, or solve with n_steps.")
    return 0 if n_steps is None else check_row(t, n_steps)


def _equations(n_steps: int | None) -> ModuleType:
    return stationary if n_steps is None else transient


def _starts(
    branch: str, initial: tuple[Numbers, Numbers] | None, strength: torch.Tensor, rows: tuple[int, ...]
) -> torch.Tensor:
    """`(start, *batch, *rows, 2)`."""
    shape = (*strength.shape, *rows)
    if initial is not None:
        try:
            overlap, conjugate = initial
            pair = 1 - real_tensor("initial Q", overlap, 0, 1), real_tensor("initial qhat", conjugate, 0)
            return torch.stack([part.detach().expand(shape) for part in pair], -1)[None]
        except (TypeError, RuntimeError):
            raise InputError(
                f"initial must be a pair (Q, qhat) that broadcasts to {shape}, but got {initial!r}."
            ) from None
    starts = torch.zeros(2, *shape, 2, dtype=torch.float64)
    starts[0, ..., 0] = 1
    starts[1, ..., 1] = (strength.detach() ** 2).reshape(strength.shape + (1,) * len(rows))
    return {"bayes": starts, "uninformed": starts[:1], "informed": starts[1:]}[branch]


def _total(equations: ModuleType, fraction: torch.Tensor, strength: torch.Tensor, state: torch.Tensor) -> torch.Tensor:
    """f for each point, or its rate if stationary."""
    return free_energy(equations.steps(fraction, strength, state), state[..., 0]).reshape(len(state), -1).sum(1)


def _choose(
    equations: ModuleType, fraction: torch.Tensor, strength: torch.Tensor, states: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """The solution of lower free energy, whether there are two, and the gap between them."""
    uninformed, informed = states
    two = (uninformed - informed)[..., 0].abs().reshape(len(fraction), -1).amax(1) > _DISTINCT
    gap = torch.zeros_like(fraction)
    if two.any():
        low, high = (_total(equations, fraction[two], strength[two], state[two]) for state in states)
        gap[two] = high - low
    return states[(gap < 0).long(), torch.arange(len(gap))], two, gap


def solve(
    observed_fraction: Numbers = 0.4,
    coupling_strength: Numbers = 1.0,
    n_steps: int | None = None,
    *,
    branch: str = "bayes",
    initial: tuple[Numbers, Numbers] | None = None,
    damping: float = 0.0,
    tolerance: float = 1e-11,
    max_iterations: int = 5000,
) -> Theory:
    """Solve the replica equations, in milliseconds for a stationary point.

    The overlaps, the error and the free energy have first derivatives in lambda and k.

    Args:
        observed_fraction: lambda, from 0 to 1. It broadcasts with k.
        coupling_strength: k: the couplings have variance k^2 / N.
        n_steps: T, for a solution on each of T + 1 rows. By default the stationary one.
        branch: strong couplings have two stable solutions. `"uninformed"` is reached from Q = 0, `"informed"` from
            Q = 1, and `"bayes"` is the one of lower free energy, which exact inference attains.
        initial: a pair (Q, qhat) to start from, in place of a branch.
        damping: the share of the old value that each update keeps.
        tolerance: on the change in one update.
        max_iterations: after these, the result is marked as not converged.

    Examples:
        >>> round(kp.replica.solve(observed_fraction=0.4, coupling_strength=1.0).bayes_error.item(), 4)
        0.232
        >>> kp.replica.solve([0.2, 0.5, 0.8], 1.0, n_steps=20).overlap.shape
        torch.Size([3, 21])
    """
    pair = (
        real_tensor("observed_fraction", observed_fraction, 0, 1),
        real_tensor("coupling_strength", coupling_strength, 0, 1e4),
    )
    refuse_transforms("replica.solve", *pair)
    try:
        fractions, strengths = torch.broadcast_tensors(*pair)
    except RuntimeError:
        shapes = " and ".join(str(tuple(part.shape)) for part in pair)
        raise InputError(f"observed_fraction and coupling_strength must broadcast, but have shapes {shapes}.") from None
    if not fractions.numel():
        raise InputError("observed_fraction and coupling_strength must hold at least one value each, but one is empty.")
    one_of("branch", branch, ("bayes", "uninformed", "informed"))
    rows = () if n_steps is None else (whole_number("n_steps", n_steps) + 1,)
    require_memory(600.0 * fractions.numel() * math.prod(rows), "The theory", "Solve fewer points or steps at a time.")
    equations = _equations(n_steps)
    fraction = fractions.flatten()
    strength = strengths.flatten()
    starts = _starts(branch, initial, strengths, rows)
    with torch.no_grad():
        update = equations.updater(fraction.repeat(len(starts)), strength.repeat(len(starts)), tolerance)
        end = iterate(
            update, starts.reshape(-1, *rows, 2), damping=damping, tolerance=tolerance, max_iterations=max_iterations
        )
        states = end.state.reshape(len(starts), -1, *rows, 2)
        state, two, gap = (
            _choose(equations, fraction, strength, states) if len(starts) == 2 else (states[0], None, None)
        )
        ignorant = torch.tensor([1.0, 0.0], dtype=torch.float64)  # a solution at lambda = 0 or k = 0, but for rounding
        blind = (fraction * strength == 0) & ((state - ignorant).abs().reshape(len(state), -1).amax(1) < 1e-8)
        state = torch.where(blind.reshape(-1, *[1] * (state.ndim - 1)), ignorant, state)
    if not end.converged:
        warn(
            f"The replica equations did not converge in {end.iterations} iterations (residual {end.residual:.2g}). "
            "Raise max_iterations."
        )
    if torch.is_grad_enabled() and (fraction.requires_grad or strength.requires_grad):
        state = equations.with_gradient(fraction, strength, state)
    error = bayes_error(equations.steps(fraction, strength, state))
    error = error + blind.reshape(-1, *[1] * len(rows)) * (0.5 - error).detach()
    total = _total(equations, fraction, strength, state).reshape(fractions.shape)
    shape = (*fractions.shape, *rows)
    return Theory(
        observed_fraction=fractions.clone(),
        coupling_strength=strengths.clone(),
        n_steps=None if n_steps is None else int(n_steps),
        branch=branch if initial is None else "initial",
        overlap=(1 - state[..., 0]).reshape(shape),
        conjugate_overlap=state[..., 1].reshape(shape),
        bayes_error=error.reshape(shape),
        free_energy=None if n_steps is None else total,
        free_energy_rate=total if n_steps is None else total / n_steps if n_steps else None,
        two_solutions=None if two is None else two.reshape(fractions.shape),
        free_energy_gap=None if gap is None else gap.reshape(fractions.shape),
        converged=end.converged,
        iterations=end.iterations,
        residual=end.residual,
    )
