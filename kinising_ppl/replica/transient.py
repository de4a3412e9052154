"""The theory on rows 0 to T. The state is `(point, row, 2)`: the deficit 1 - Q(t), and qhat(t).

Q passes forward in time and qhat backward, so the two are iterated on all rows at once.
"""

from collections.abc import Callable

import torch

from kinising_ppl.core.checks import require_memory
from kinising_ppl.replica.implicit import FixedPointGradient, step_jacobian
from kinising_ppl.replica.step import Step, advance


def steps(fraction: torch.Tensor, strength: torch.Tensor, state: torch.Tensor) -> Step:
    """The step that produces each row. The first row is uniform, which is a step with k = 0."""
    has_previous = torch.arange(state.shape[-2]) > 0
    return Step(fraction[..., None], strength[..., None] * has_previous, state[..., 0].roll(1, -1), state[..., 1])


def _image(step: Step) -> torch.Tensor:
    deficit, conjugate = advance(step).unbind(-1)
    return torch.stack([deficit, conjugate.roll(-1, -1)], -1)  # the step with k = 0 supplies qhat(T) = 0


def updater(
    fraction: torch.Tensor, strength: torch.Tensor, tolerance: float
) -> Callable[[torch.Tensor, float], tuple[torch.Tensor, float]]:
    """A plain update of the points that have not settled yet."""
    active = torch.arange(len(strength))

    def update(state: torch.Tensor, damping: float) -> tuple[torch.Tensor, float]:
        nonlocal active
        old = state[active]
        new = _image(steps(fraction[active], strength[active], old)).clamp(min=0)
        new[..., 0].clamp_(max=1)
        size = ((new - old).abs() / (1 + old)).amax((-2, -1))
        state = state.index_put((active,), torch.lerp(new, old, damping))
        active = active[~(size < tolerance)]
        return state, size.max().item()

    return update


def with_gradient(fraction: torch.Tensor, strength: torch.Tensor, state: torch.Tensor) -> torch.Tensor:
    """The solution, differentiable in lambda and k."""
    n_points, n_rows, _ = state.shape
    require_memory(96.0 * n_points * n_rows**2, "The gradient of the theory", "Use fewer steps or points at a time.")
    step = steps(fraction, strength, state)
    row = torch.arange(n_rows)
    blocks = step_jacobian(step)
    jacobian = state.new_zeros(n_points, 2 * n_rows, 2 * n_rows)
    earlier = row.roll(1)
    for i, output in enumerate((2 * row, 2 * earlier + 1)):
        for j, source in enumerate((2 * earlier, 2 * row + 1)):
            jacobian[:, output, source] = blocks[..., i, j]
    return FixedPointGradient.apply(_image(step).flatten(1), state.flatten(1), jacobian).reshape(state.shape)
