"""Approximate inference in a tanh network: a Gaussian around the most probable path (Bell, 1994).

Newton's method finds that path. The Gaussian has the Gauss-Newton precision there, which is that of the network
linearised along the path. It sees one mode only, and the mode of a skewed posterior is not its mean.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch

from kinising_ppl.core.data.traces import Traces
from kinising_ppl.core.threads import single_threaded_blas
from kinising_ppl.core.tracing import to_numpy, with_first_derivatives_only
from kinising_ppl.inference.soft.gaussian import Gaussian
from kinising_ppl.inference.soft.linear import sum_by_trial
from kinising_ppl.models.soft.grid import Grid, StepLaw
from kinising_ppl.models.soft.network import SoftSpins

_MOST_ITERATIONS = 100
_LEAST_GAIN = 1e-11  # nats
_MOST_HALVINGS = 30


class Laplace:
    """The posterior of some traces. `smooth` turns `values` into the most probable path, from `guess` if given."""

    def __init__(
        self, network: SoftSpins, traces: Traces, max_step: float | None = None, guess: np.ndarray | None = None
    ) -> None:
        self.network = network
        self.grid = Grid.of(network, traces, max_step)
        self.data_rows = self.grid.data_rows
        self.law = StepLaw.of(network, self.grid)
        self.unseen = np.isnan(self.grid.values)
        self.unknown = self.unseen if network.reading_noise is None else np.ones_like(self.unseen)
        self.readings = torch.from_numpy(np.nan_to_num(self.grid.values))
        self.reading_precision = torch.zeros(self.unseen.shape, dtype=torch.float64)
        if network.reading_noise is not None:
            self.reading_precision = torch.from_numpy(~self.unseen) / network.reading_noise**2
        self.values = (self.readings.numpy() if guess is None else guess).copy()
        self.converged = False

    def _residuals(self, path: torch.Tensor) -> torch.Tensor:
        return (path - self.law.means(self.network, path.roll(1, 0))) / self.law.deviation

    def innovations(self, path: np.ndarray) -> Iterator[np.ndarray]:
        """`(row, N)`: the standard normal noise of each step of a path."""
        yield to_numpy(self._residuals(torch.from_numpy(path)))[np.isfinite(self.grid.lengths)]

    def _log_joint(self, path: torch.Tensor) -> torch.Tensor:
        """For each row."""
        terms = self._residuals(path) ** 2 + (2 * math.pi * self.law.deviation**2).log()
        terms = terms + self.reading_precision * (path - self.readings) ** 2
        if self.network.reading_noise is not None:
            terms = terms + torch.from_numpy(~self.unseen) * (2 * math.pi * self.network.reading_noise**2).log()
        return -terms.sum(1) / 2

    def _linearised(self, path: torch.Tensor) -> torch.Tensor:
        """`(row, N, 2 N)`: the derivative of each row's residual in [x(t - 1), x(t)]."""
        slopes = self.law.coupled * (1 - path.roll(1, 0).tanh() ** 2)
        identity = torch.eye(self.network.n_spins, dtype=torch.float64).expand(len(path), -1, -1)
        propagators = self.law.decay[..., None] * identity + self.network.couplings * slopes[:, None]
        return torch.cat([-propagators, identity], -1) / self.law.deviation[..., None]

    def _slope_and_bend(self, path: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The gradient of the log joint, and the diagonal by which the true precision exceeds Gauss and Newton's."""
        pulls = self._residuals(path) / self.law.deviation
        through_couplings = (self.law.coupled * pulls @ self.network.couplings).roll(-1, 0)
        activity = path.tanh()
        slope = (self.law.decay * pulls).roll(-1, 0) + through_couplings * (1 - activity**2) - pulls
        slope = slope - self.reading_precision * (path - self.readings)
        return slope, 2 * through_couplings * activity * (1 - activity**2)

    def _gaussian(self, steps: torch.Tensor, bend: torch.Tensor | float = 0.0) -> Gaussian:
        """With the bend, unless that leaves the precision indefinite."""
        diagonal = to_numpy(self.reading_precision + bend)[self.unknown]
        n_rows = len(steps)
        try:
            with single_threaded_blas():
                return Gaussian(
                    to_numpy(steps), np.arange(n_rows), self.unknown, diagonal, np.zeros(n_rows, dtype=bool)
                )
        except np.linalg.LinAlgError:
            if isinstance(bend, float):
                raise
            return self._gaussian(steps)

    def _spread_out(self, vector: np.ndarray) -> torch.Tensor:
        rows = np.zeros(self.values.shape)
        rows[self.unknown] = vector
        return torch.from_numpy(rows)

    @torch.no_grad()
    def _climb(self) -> Gaussian:
        """Newton's method, with halved steps where needed. Returns the last precision."""
        path = torch.from_numpy(self.values)
        for _ in range(_MOST_ITERATIONS):
            slope, bend = self._slope_and_bend(path)
            newton = self._gaussian(self._linearised(path), bend)
            step = self._spread_out(newton.solve(slope.numpy()[self.unknown]))
            gain = (slope * step).sum().item()
            level = self._log_joint(path)
            for _ in range(_MOST_HALVINGS if gain > 1e-6 else 0):  # a smaller gain is lost in rounding, and is safe
                if (self._log_joint(path + step) - level).sum() > 0:
                    break
                step /= 2
            path += step
            self.converged = gain < _LEAST_GAIN * len(path)
            if self.converged:
                break
        return newton

    def smooth(self) -> torch.Tensor:
        """Returns each trial's approximate log evidence, with the exact first derivatives of that."""
        newton = self._climb()
        path = torch.from_numpy(self.values.copy())
        steps = self._linearised(path)
        self.gaussian = self._gaussian(steps)
        rows = self._log_joint(path) + torch.from_numpy(self.gaussian.log_volumes())
        if rows.requires_grad:
            variances, covariances = map(torch.from_numpy, self.gaussian.variances_and_moments(np.ones(len(path))))
            pushed = steps.detach() @ covariances

            # The volume changes with the precision: directly, and because the path moves.
            moving = path.clone().requires_grad_()
            by_path = -torch.autograd.grad((self._linearised(moving) * pushed).sum(), moving)[0]
            response = self._spread_out(newton.solve(by_path.numpy()[self.unknown]))
            change = (response * self._slope_and_bend(path)[0] - self.reading_precision * variances / 2).sum(1)
            change = change - (steps * pushed).sum((1, 2))
            rows = rows + (change - change.detach())
        return with_first_derivatives_only(sum_by_trial(rows, self.grid.starts))
