"""A Pyro program's potential energy, in coordinates in which its posterior is nearly a standard normal.

Couplings are strongly correlated in the posterior, and a few hundred warm-up draws cannot learn a dense mass matrix.
The change is linear, so it leaves the posterior as it is, and it shortens the trajectories severalfold.
"""

from collections.abc import Callable

import numpy as np
import torch
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc.util import initialize_model
from torch.distributions.transforms import IndependentTransform, identity_transform

from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.priors.distributions import Sites

_DIFFERENCE = 1e-4


class Whitened:
    """Minus the log density at a flat point. The origin is the start, and at first the axes are the sites' own."""

    def __init__(self, model: Callable[[], None], start: Sites) -> None:
        self.start, self.potential, self.transforms, _ = initialize_model(
            model, init_strategy=init_to_value(values=start)
        )
        self.origin = torch.cat([value.flatten().double() for value in self.start.values()])
        self.axes: torch.Tensor | None = None
        self._blocks: tuple[torch.Tensor, torch.Tensor] | None = None  # positions (N, width), and a matrix a target
        self._scales = torch.ones_like(self.origin)

    def log_density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """With its gradient."""
        tensor = torch.tensor(point, requires_grad=True)
        value = -self({"point": tensor})
        return value.item(), torch.autograd.grad(value, tensor)[0].numpy()

    def _hessian_rows(self, positions: torch.Tensor) -> torch.Tensor:
        everywhere = np.arange(len(self.origin))
        moved = [self.log_density(_DIFFERENCE * (everywhere == position))[1] for position in positions.tolist()]
        return torch.from_numpy(self.log_density(0.0 * everywhere)[1] - np.array(moved)) / _DIFFERENCE

    def whiten_all(self, least_curvature: float) -> np.ndarray:
        """By the whole curvature at the origin, which takes one gradient for each coordinate. Returns the axes."""
        self.axes = None
        hessian = self._hessian_rows(torch.arange(len(self.origin)))
        curvatures, axes = torch.linalg.eigh((hessian + hessian.T) / 2)
        self.axes = axes * curvatures.abs().clamp(min=least_curvature).rsqrt() @ axes.T
        return self.axes.numpy()

    def positions_of_blocks(self, shape: tuple[int, ...]) -> np.ndarray:
        """For each entry of a `Parameters.matrix`, its coordinate if it is one itself, or else -1."""
        positions = Parameters(np.full(shape, -1))
        first = 0
        for name, value in self.start.items():
            transform = self.transforms[name]
            while isinstance(transform, IndependentTransform):
                transform = transform.base_transform
            block = positions.blocks().get(name)
            if block is not None and block.shape == value.shape and transform == identity_transform:
                block[:] = first + np.arange(block.size).reshape(block.shape)
            first += value.numel()
        return positions.matrix

    def whiten_by_target(self, positions: np.ndarray, curvatures: np.ndarray, least_curvature: float) -> None:
        """By a curvature `(N, width, width)` of the coordinates at `positions`, and the other coordinates' own."""
        others = torch.from_numpy(np.setdiff1d(np.arange(len(self.origin)), positions))
        scales = torch.zeros_like(self.origin)
        if len(others):
            diagonal = self._hessian_rows(others)[torch.arange(len(others)), others]
            scales[others] = diagonal.abs().clamp(min=least_curvature).rsqrt()
        self._scales = scales
        self._blocks = torch.from_numpy(positions), torch.from_numpy(np.linalg.inv(np.linalg.cholesky(curvatures)))

    def unconstrained(self, points: torch.Tensor) -> Sites:
        flat = self.origin + (points * self._scales if self.axes is None else points @ self.axes)
        if self._blocks is not None:
            positions, factors = self._blocks
            moves = torch.einsum("...ij,ijk->...ik", points[..., positions], factors)
            flat = flat.index_add(-1, positions.flatten(), moves.flatten(-2))
        parts = zip(self.start.items(), flat.split([value.numel() for value in self.start.values()], -1), strict=True)
        return {name: part.reshape(points.shape[:-1] + value.shape) for (name, value), part in parts}

    def sites(self, points: torch.Tensor) -> Sites:
        """The values of the program's sites at points `(..., coordinate)`."""
        return {name: self.transforms[name].inv(value) for name, value in self.unconstrained(points).items()}

    def __call__(self, sites: Sites) -> torch.Tensor:
        return self.potential(self.unconstrained(sites["point"]))
