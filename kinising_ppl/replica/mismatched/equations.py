"""The equations with wrong couplings on all rows. A state is `(point, row, 4)`: Q, R, qhat and Rhat.

The first two pass forward in time, and the others backward. The stationary theory is a single row that follows itself.
"""

from typing import NamedTuple

import torch

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.iteration import FixedPoint, iterate
from kinising_ppl.replica.implicit import FixedPointGradient
from kinising_ppl.replica.mismatched.step import WrongStep, advance, in_parts, sensitivities

_POWER_ITERATIONS = 1000


class Equations(NamedTuple):
    """`settings` are `(point, 4)`: lambda, k*, k and rho."""

    settings: torch.Tensor
    is_stationary: bool

    def steps(self, state: torch.Tensor) -> WrongStep:
        """The step that produces each row. A first row is uniform, which is a step without couplings."""
        fraction, true_strength, strength, correlation = self.settings[:, None].unbind(-1)
        has_previous = (torch.arange(state.shape[1]) > 0) | self.is_stationary
        earlier, later = state[..., :2].roll(1, 1).unbind(-1), state[..., 2:].unbind(-1)
        return WrongStep(fraction, true_strength * has_previous, strength * has_previous, correlation, *earlier, *later)

    def image(self, state: torch.Tensor) -> torch.Tensor:
        found = in_parts(advance, self.steps(state))
        return torch.cat([found[..., :2], found[..., 2:].roll(-1, 1)], -1)

    def solve(self, start: torch.Tensor, tolerance: float, max_iterations: int) -> FixedPoint[torch.Tensor]:
        """Plain iteration of the points that have not settled yet."""
        active = torch.arange(len(start))

        def update(state: torch.Tensor, damping: float) -> tuple[torch.Tensor, float]:
            nonlocal active
            old = state[active]
            new = self._replace(settings=self.settings[active]).image(old)
            size = ((new - old).abs() / (1 + old.abs())).amax((1, 2))
            state = state.index_put((active,), torch.lerp(new, old, damping))
            active = active[~(size < tolerance)]
            return state, size.max().item()

        return iterate(update, start, damping=0.0, tolerance=tolerance, max_iterations=max_iterations)

    def with_gradient(self, state: torch.Tensor) -> torch.Tensor:
        """The solution, differentiable in the settings."""
        n_points, n_rows, _ = state.shape
        require_memory(
            400.0 * n_points * n_rows**2, "The gradient of the theory", "Use fewer steps or points at a time."
        )
        step = [part.detach().clone() for part in torch.broadcast_tensors(*self.steps(state))]
        inputs = [part.requires_grad_() for part in step[4:]]
        row = torch.arange(n_rows)
        jacobian = state.new_zeros(n_points, 4 * n_rows, 4 * n_rows)
        for i, output in enumerate(in_parts(advance, WrongStep(*step)).unbind(-1)):
            for j, slope in enumerate(torch.autograd.grad(output.sum(), inputs, retain_graph=True)):
                jacobian[:, 4 * row.roll(int(i >= 2)) + i, 4 * row.roll(int(j < 2)) + j] = slope
        return FixedPointGradient.apply(self.image(state).flatten(1), state.flatten(1), jacobian).reshape(state.shape)

    @torch.no_grad()
    def growth(self, state: torch.Tensor) -> torch.Tensor:
        """The factor by which a small difference between two runs of the cavity equations grows, in mean square."""
        own, from_later, from_earlier = in_parts(sensitivities, self.steps(state)).unbind(-1)
        if self.is_stationary:
            return (own + (from_later * from_earlier).sqrt())[:, 0]
        differences = torch.ones(2, *own.shape, dtype=torch.float64)  # of m, and of gamma times k^2
        for _ in range(_POWER_ITERATIONS):
            earlier, later = differences[0].roll(1, 1), differences[1].roll(-1, 1)
            differences += torch.stack([own * earlier + from_later * later, from_earlier * earlier + own * later])
            size = differences.mean((0, 2))
            differences /= size[:, None]
        return size - 1
