"""The theory far from both ends of a long recording. The state is `(point, 2)`: the deficit 1 - Q, and qhat."""

from collections.abc import Callable

import torch

from kinising_ppl.replica.implicit import FixedPointGradient, step_jacobian
from kinising_ppl.replica.step import Step, advance

_TRUST_RADIUS = 0.4  # the map varies on a scale of 1, and a longer step could cross to the other branch
_NUDGE = 1e-6  # for the Jacobian, by finite differences


def steps(fraction: torch.Tensor, strength: torch.Tensor, state: torch.Tensor) -> Step:
    """The one step that repeats."""
    return Step(fraction, strength, state[..., 0], state[..., 1])


def updater(
    fraction: torch.Tensor, strength: torch.Tensor, tolerance: float
) -> Callable[[torch.Tensor, float], tuple[torch.Tensor, float]]:
    """A Newton update that ends where plain iteration would, but does not crawl near the edge of a branch.

    It works in log(1 + (1 + k^2) D) and log(1 + qhat), where the map varies on a scale of 1 at every k. Steps are
    short, and follow the plain iteration's direction where that is unstable, so they do not jump between branches.
    """
    units = torch.stack([1 + strength**2, torch.ones_like(strength)], -1)
    active = torch.arange(len(strength))
    nudges = _NUDGE * torch.tensor([[0, 0], [-1, 0], [0, 1]], dtype=torch.float64)[:, None].repeat(1, len(active), 1)
    identity = torch.eye(2, dtype=torch.float64)

    def update(state: torch.Tensor, damping: float) -> tuple[torch.Tensor, float]:
        nonlocal active
        scale = units[active]
        nudge = nudges[:, active]
        x = torch.log1p(state[active] * scale)
        nudge[1, :, 0] *= torch.where(x[:, 0] < 0.1, -1, 1)  # stay inside 0 <= D <= 1
        images = torch.log1p(advance(steps(fraction[active], strength[active], torch.expm1(x + nudge) / scale)) * scale)
        change = images[0] - x
        jacobian = torch.stack([(images[i + 1] - images[0]) / nudge[i + 1, :, i, None] for i in range(2)], -1)
        (a, b), (c, d) = jacobian.permute(1, 2, 0)
        growth = (a + d) / 2 + ((a - d) ** 2 / 4 + b * c).clamp(min=0).sqrt()  # the largest eigenvalue
        shift = torch.maximum(2 * growth - 1, growth + 1e-9).clamp(min=1)
        move = torch.linalg.solve(shift[:, None, None] * identity - jacobian, change)
        size = change.abs().amax(-1)
        move *= (size.clamp(min=_TRUST_RADIUS) / move.abs().amax(-1).clamp(min=1e-300)).clamp(max=1)[:, None]
        moved = (torch.expm1(x + (1 - damping) * move) / scale).clamp(min=0)
        moved[:, 0].clamp_(max=1)
        state = state.index_put((active,), moved)
        active = active[~(size < tolerance)]
        return state, size.max().item()

    return update


def with_gradient(fraction: torch.Tensor, strength: torch.Tensor, state: torch.Tensor) -> torch.Tensor:
    """The solution, differentiable in lambda and k."""
    step = steps(fraction, strength, state)
    return FixedPointGradient.apply(advance(step), state, step_jacobian(step))
