"""`solve_mismatched`, and the irreversibility that follows from it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from kinising_ppl.core.checks import Numbers, listing, real_tensor, require_memory, whole_number
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.results import Result
from kinising_ppl.core.tracing import refuse_transforms
from kinising_ppl.replica.distribution import density_and_cdf
from kinising_ppl.replica.mismatched import step as one_step
from kinising_ppl.replica.mismatched.equations import Equations
from kinising_ppl.replica.mismatched.step import WrongStep, in_parts
from kinising_ppl.replica.theory import row_of

STRONGEST = 12.0  # a wrong prediction of a stronger network lies beyond the tail that `average_spin` resolves
_SURELY_ONE_SOLUTION = 2.0  # k*; in the paper's theory, a second solution needs more than twice this
_ON_EACH_ROW = ("overlap", "agreement", "conjugate_overlap", "conjugate_agreement", "error")


@dataclass(frozen=True, repr=False, eq=False)
class MismatchedTheory(Result):
    """Exact inference with wrong couplings, as N grows without bound. Arrays are shaped as in `Theory`.

    Attributes:
        observed_fraction: lambda.
        coupling_strength: k*, that of the network which made the data.
        assumed_strength: k, that of the couplings with which the spins are inferred.
        correlation: rho, between those couplings and the true ones.
        n_steps: T, or None if stationary.
        overlap: Q, the mean of m^2 over hidden spins.
        agreement: R, the mean of m times the true spin. An observer with R < Q is overconfident.
        conjugate_overlap: qhat, the variance of the field that later rows put on a hidden spin.
        conjugate_agreement: Rhat, the mean of that field along the true spin.
        error: the probability that the sign of m is wrong.
        log_loss: -<log P(seen spins | their first row)> / (N T) under the wrong couplings; None if T = 0.
        growth: the factor by which the cavity equations multiply the mean square of a small difference.
        stable: where that is below 1. Elsewhere replica symmetry is broken, and these numbers are not exact.
        converged: false if any point stopped early. That also warns.

    Examples:
        >>> theory = kp.replica.solve_mismatched(0.8, 1.0, assumed_strength=2.0)
        >>> bool(theory.agreement < theory.overlap), theory.stable.item()
        (True, True)
    """

    observed_fraction: torch.Tensor
    coupling_strength: torch.Tensor
    assumed_strength: torch.Tensor
    correlation: torch.Tensor
    n_steps: int | None
    overlap: torch.Tensor
    agreement: torch.Tensor
    conjugate_overlap: torch.Tensor
    conjugate_agreement: torch.Tensor
    error: torch.Tensor
    log_loss: torch.Tensor | None
    growth: torch.Tensor
    stable: torch.Tensor
    converged: bool

    def _axes_of(self, name: str) -> tuple[str, ...]:
        return ("time",) if self.n_steps is not None and name in _ON_EACH_ROW else ()

    @property
    def free_energy(self) -> torch.Tensor | None:
        """-<log P(seen spins)> / N over all rows, as in `Theory`; None if stationary."""
        if self.n_steps is None:
            return None
        return self.observed_fraction * math.log(2) + (0 if self.log_loss is None else self.n_steps * self.log_loss)

    def density(self, m: Numbers, *, t: int | None = None) -> torch.Tensor:
        """p(m), as in `Theory`."""
        return self._law(m, t)[0]

    def cdf(self, m: Numbers, *, t: int | None = None) -> torch.Tensor:
        """P(magnetization <= m), shaped like `density`."""
        return self._law(m, t)[1]

    @torch.no_grad()
    def _law(self, m: Numbers, t: int | None) -> torch.Tensor:
        m = real_tensor("m", m)
        settings = self.observed_fraction, self.coupling_strength, self.assumed_strength, self.correlation
        equations = Equations(torch.stack(settings, -1).reshape(-1, 4), self.n_steps is None)
        state = torch.stack([getattr(self, name) for name in _ON_EACH_ROW[:4]], -1)
        parts = torch.broadcast_tensors(*equations.steps(state.reshape(len(equations.settings), -1, 4)))
        steps = map(WrongStep._make, zip(*(part[:, row_of(t, self.n_steps)] for part in parts), strict=True))
        laws = torch.stack([torch.stack(density_and_cdf(step.assumed, m.flatten(), step.truth)) for step in steps], 1)
        return laws.reshape(2, *self.observed_fraction.shape, *m.shape)


def _broadcast(given: dict[str, torch.Tensor]) -> torch.Tensor:
    refuse_transforms("replica.solve_mismatched", *given.values())
    try:
        settings = torch.stack(torch.broadcast_tensors(*given.values()), -1)
    except RuntimeError:
        shapes = listing(f"{name} {tuple(value.shape)}" for name, value in given.items())
        raise InputError(f"The arguments must broadcast, but have the shapes {shapes}.") from None
    if not settings.numel():
        raise InputError("Each argument must hold at least one value, but one is empty.")
    return settings


@torch.no_grad()
def _best_solution(
    equations: Equations, n_rows: int, tolerance: float, max_iterations: int
) -> tuple[torch.Tensor, bool]:
    """Start from ignorance and, at strong coupling, from the truth too. The lower loss wins."""
    settings = equations.settings
    n_points = len(settings)
    strong = torch.nonzero(settings[:, 1] > _SURELY_ONE_SOLUTION)[:, 0]
    both = equations._replace(settings=torch.cat([settings, settings[strong]]))
    starts = torch.zeros(len(both.settings), n_rows, 4, dtype=torch.float64)
    starts[n_points:, :, :2] = 1
    starts[n_points:, :, 2:] = settings[strong, 2, None, None] ** 2
    end = both.solve(starts, tolerance, max_iterations)
    state = end.state[:n_points].clone()
    if len(strong):
        losses = in_parts(one_step.loss, both.steps(end.state)).sum(1)
        is_better = losses[n_points:] < losses[strong] - 1e-9
        state[strong[is_better]] = end.state[n_points:][is_better]
    if not end.converged:
        warn(
            f"The replica equations did not converge in {end.iterations} iterations (residual {end.residual:.2g}). "
            "Raise max_iterations."
        )
    return state, end.converged


def solve_mismatched(
    observed_fraction: Numbers,
    coupling_strength: Numbers,
    n_steps: int | None = None,
    *,
    assumed_strength: Numbers | None = None,
    correlation: Numbers = 1.0,
    tolerance: float = 1e-10,
    max_iterations: int = 5000,
) -> MismatchedTheory:
    """The replica theory of inference with couplings that are not the true ones. With the true ones it is `solve`.

    A stationary point takes some hundredths of a second. The four settings broadcast, and the overlaps, the error and
    the loss have first derivatives in them. Read `stable` before you trust a result.

    Args:
        observed_fraction: lambda, from 0 to 1.
        coupling_strength: k*, up to 12: the true couplings have the variance k*^2 / N.
        n_steps: T, for a solution on each of T + 1 rows. By default the stationary one.
        assumed_strength: k, up to 12: the same for the couplings that the observer uses. By default k*.
        correlation: rho, from -1 to 1, between each of those and the true coupling.
        tolerance: on the change in one update.
        max_iterations: after these, the result is marked as not converged.

    Examples:
        >>> kp.replica.solve_mismatched(0.8, 1.0, correlation=[1.0, 0.7, 0.0]).error.numpy().round(3).tolist()
        [0.159, 0.279, 0.5]
    """
    true_strength = real_tensor("coupling_strength", coupling_strength, 0, STRONGEST)
    given = {
        "observed_fraction": real_tensor("observed_fraction", observed_fraction, 0, 1),
        "coupling_strength": true_strength,
        "assumed_strength": true_strength
        if assumed_strength is None
        else real_tensor("assumed_strength", assumed_strength, 0, STRONGEST),
        "correlation": real_tensor("correlation", correlation, -1, 1),
    }
    settings = _broadcast(given)
    batch = settings.shape[:-1]
    rows = () if n_steps is None else (whole_number("n_steps", n_steps) + 1,)
    require_memory(300.0 * settings.numel() * math.prod(rows), "The theory", "Solve fewer points or steps at a time.")
    equations = Equations(settings.reshape(-1, 4), n_steps is None)
    state, converged = _best_solution(equations, math.prod(rows), tolerance, max_iterations)
    if torch.is_grad_enabled() and settings.requires_grad:
        state = equations.with_gradient(state)
    steps = equations.steps(state)
    total = in_parts(one_step.loss, steps).sum(1).reshape(batch)
    of_the_steps = total if n_steps is None else total - settings[..., 0] * math.log(2)
    growth = equations.growth(state).reshape(batch)
    by_row = (*state.unbind(-1), in_parts(one_step.error, steps))
    return MismatchedTheory(
        **{name: value.clone() for name, value in zip(given, settings.unbind(-1), strict=True)},
        n_steps=None if n_steps is None else int(n_steps),
        **{name: value.reshape((*batch, *rows)) for name, value in zip(_ON_EACH_ROW, by_row, strict=True)},
        log_loss=None if n_steps == 0 else of_the_steps / (n_steps or 1),
        growth=growth,
        stable=growth < 1,
        converged=converged,
    )


def irreversibility(observed_fraction: Numbers, coupling_strength: Numbers) -> torch.Tensor:
    """(log P(seen spins) - log P(seen spins, reversed)) / (N T) in a large network. The arguments broadcast.

    To the network, reversed data is like data from unrelated couplings. So this is the log loss at rho = 0, less that
    at rho = 1. With every spin seen it is the entropy production of one spin.

    Examples:
        >>> round(kp.replica.irreversibility(0.8, 1.0).item(), 4)
        0.4005
    """
    reversed_, forward = (solve_mismatched(observed_fraction, coupling_strength, correlation=rho) for rho in (0.0, 1.0))
    if not reversed_.stable.all():
        warn("For reversed data, replica symmetry is broken at some of these points, so the result is not exact there.")
    assert reversed_.log_loss is not None and forward.log_loss is not None
    return reversed_.log_loss - forward.log_loss
