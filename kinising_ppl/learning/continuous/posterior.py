"""The penalised evidence: its mode, the priors that it prefers, and its curvature."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.learning.continuous.likelihood import Likelihood

LOG_SCALE = 2.0  # the prior's standard deviation for the logarithm of a positive parameter, around its guess
_FIRST_ROUND = 15  # iterations before the coordinates are renewed; later rounds are longer
_LONGEST_ROUND = 120
_WINDOW = 10
_FLAT = 1e-3  # a gradient, in standard errors
_PRECISIONS = (1e-3, 1e4)
_MOST_FOR_HIDDEN = 100.0  # a stronger prior would switch a hidden spin off before it has found its role
_DIFFERENCE = 1e-3  # standard errors


@dataclass(frozen=True)
class Axes:
    """Coordinates around a point in which the posterior is roughly a standard normal."""

    origin: np.ndarray
    factors: np.ndarray  # (N, N + 1, N + 1); a held parameter has a column of zeros
    scales: np.ndarray  # of the logarithms

    def _apply(self, factors: np.ndarray, vector: np.ndarray) -> np.ndarray:
        matrix, logs = np.split(vector, [len(vector) - len(self.scales)])
        return np.append(matrix.reshape(len(factors), 1, -1) @ factors, self.scales * logs)

    def move(self, coordinates: np.ndarray) -> np.ndarray:
        """The change of the point."""
        return self._apply(self.factors, coordinates)

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in the point, as one in the coordinates."""
        return self._apply(self.factors.swapaxes(1, 2), gradient)


@dataclass(frozen=True)
class Penalised:
    """A likelihood with a Gaussian prior. `precision` and `free` are `(N, N + 1)`, in the units of a point."""

    likelihood: Likelihood
    precision: np.ndarray
    free: np.ndarray
    seed: int

    @property
    def precisions(self) -> np.ndarray:
        """For each entry of a point."""
        return np.append(self.precision, np.full(len(self.likelihood.guess) - self.precision.size, LOG_SCALE**-2))

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.likelihood.value_and_gradient(point)
        offset = point - np.append(0 * self.precision, self.likelihood.parts(self.likelihood.guess)[1])
        return value - self.precisions @ offset**2 / 2, gradient - self.precisions * offset

    def _information(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blocks, of_logs = self.likelihood.curvature(self.likelihood.network_at(point), self.seed)
        return blocks * self.free[:, None] * self.free[..., None], of_logs

    def axes_at(self, point: np.ndarray) -> Axes:
        blocks, of_logs = self._information(point)
        ridge = self.precision + 1e-3 + 1e-10 * blocks.diagonal(axis1=1, axis2=2)
        roots = np.linalg.cholesky(blocks + ridge[:, None] * np.eye(blocks.shape[-1]))
        return Axes(point, np.linalg.inv(roots) * self.free[:, None], (of_logs + LOG_SCALE**-2) ** -0.5)

    def with_priors_from_the_data(self, point: np.ndarray, groups: list[np.ndarray]) -> "Penalised":
        """MacKay's fixed point for each group of parameters, on a quadratic model of the evidence around its mode."""
        blocks = self._information(point)[0]
        identity = np.eye(blocks.shape[-1])
        precision = self.precision.copy()
        pulls = (blocks + precision[:, None] * identity) @ self.likelihood.parts(point)[0][..., None]
        for _ in range(30):
            covariances = np.linalg.inv(blocks + precision[:, None] * identity)
            modes = (covariances @ pulls)[..., 0]
            determined = 1 - precision * covariances.diagonal(axis1=1, axis2=2)
            for group in (group & self.free for group in groups):
                has_hidden = group[self.likelihood.hidden].any() or group[:, self.likelihood.hidden].any()
                found = (determined[group].sum() + 1e-9) / (np.square(modes[group]).sum() + 1e-9)
                precision[group] = np.clip(found, _PRECISIONS[0], _MOST_FOR_HIDDEN if has_hidden else _PRECISIONS[1])
        return replace(self, precision=precision)

    def _round(
        self, point: np.ndarray, n_iterations: int, record: Callable[[np.ndarray, float], bool]
    ) -> tuple[np.ndarray, float]:
        """Some iterations of L-BFGS, until `record` says stop. Returns the point, and its steepest slope."""
        axes = self.axes_at(point)
        worst = -math.inf

        def loss(coordinates: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal worst
            value, gradient = self.value_and_gradient(point + axes.move(coordinates))
            if not (math.isfinite(value) and np.isfinite(gradient).all()):  # the line search then steps back
                return worst + 1 + coordinates @ coordinates, 2 * coordinates
            worst = max(worst, -value)
            return -value, -axes.pull_back(gradient)

        def after_an_iteration(intermediate_result: OptimizeResult) -> None:
            if record(point + axes.move(intermediate_result.x), -float(intermediate_result.fun)):
                raise StopIteration

        options = {"maxiter": n_iterations, "maxcor": 30, "ftol": 1e-15, "gtol": _FLAT}
        end = minimize(loss, 0 * point, jac=True, method="L-BFGS-B", callback=after_an_iteration, options=options)
        return point + axes.move(end.x), float(np.abs(end.jac).max())

    def climb(
        self, point: np.ndarray, tolerance: float, n_iterations: int, watch: Callable[[np.ndarray, float], None]
    ) -> tuple[np.ndarray, bool]:
        """Go up until ten iterations gain less than `tolerance` nats each. Returns the point, and whether they did."""
        levels: list[float] = []

        def has_settled() -> bool:
            return len(levels) > _WINDOW and levels[-1] - levels[-1 - _WINDOW] < _WINDOW * tolerance

        def record(point: np.ndarray, level: float) -> bool:
            levels.append(level)
            watch(point, level)
            return has_settled()

        length = _FIRST_ROUND
        while (n_done := len(levels)) < n_iterations:
            point, steepest = self._round(point, min(length, n_iterations - n_done), record)
            if has_settled() or steepest <= _FLAT or len(levels) == n_done:
                return point, has_settled() or steepest < 100 * _FLAT
            length = min(2 * length, _LONGEST_ROUND)
        return point, False

    def curvature_at(self, point: np.ndarray, progress: bool) -> tuple[np.ndarray, np.ndarray]:
        """The free entries of a point, and minus the Hessian of the evidence alone in them, from its gradients."""
        size = len(point)
        require_memory(50.0 * size**2, "The curvature of the evidence", "Use fewer spins.")
        n, width = self.free.shape
        is_free = np.append(self.free, np.ones(size - self.free.size, dtype=bool))
        axes = self.axes_at(point)
        moves = np.array([axes.move(unit) for unit in np.eye(size)])
        targets = np.append(np.repeat(np.arange(n), width), np.full(size - n * width, -1))
        together = [[entry] for entry in np.flatnonzero(is_free).tolist()]
        if self.likelihood.is_separable:  # then one gradient serves the same coordinate of every target
            together = [list(range(column, n * width, width)) for column in range(width)]
            together += [[entry] for entry in range(n * width, size)]
        at_the_point = self.likelihood.value_and_gradient(point)[1]
        hessian = np.zeros((size, size))
        for entries in progress_bar(together, "Curvature", progress):
            gradient = self.likelihood.value_and_gradient(point + _DIFFERENCE * moves[entries].sum(0))[1]
            change = axes.pull_back(at_the_point - gradient) / _DIFFERENCE
            hessian[entries] = change if len(entries) == 1 else change * (targets == targets[entries, None])
        hessian[:, n * width :] = hessian[n * width :].T
        inverse = np.linalg.inv(moves[np.ix_(is_free, is_free)])
        curvature = inverse @ hessian[np.ix_(is_free, is_free)] @ inverse.T
        return np.flatnonzero(is_free), (curvature + curvature.T) / 2
