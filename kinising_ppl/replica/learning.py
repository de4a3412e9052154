"""Learning curves: the error of couplings that are learned from T = alpha N steps, with nothing hidden.

Each spin is a logistic regression on the row before. docs/mathematics.md derives the equations.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import pandas as pd
import torch

from kinising_ppl.core.checks import Numbers, real_tensor, whole_number
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.gaussian import average_spin
from kinising_ppl.core.results import Result
from kinising_ppl.replica.step import REACH, root

STRONGEST = 8.0
_MOST_STEPS_PER_SPIN = 1e6
_WEAKEST_PENALTY = 0.01  # of 1 / k^2; under a weaker one, a short record's estimate runs far out
_EIGENVALUES = 9  # nodes of the spectrum's quadrature; more would be lost to rounding
_FIELD_NODES = 241
_TOLERANCE = 1e-9
_MOST_ITERATIONS = 2000


@dataclass(frozen=True, repr=False, eq=False)
class LearningTheory(Result):
    """The outcome of `solve_learning`. All tensors have the shape to which its arguments broadcast.

    Attributes:
        steps_per_spin: alpha.
        coupling_strength: k.
        penalty: the precision of the prior over N, or None for the posterior mean.
        error: the squared error of the couplings over their squared norm.
        converged: whether the iteration settled. If not, that also warns.

    Examples:
        >>> kp.replica.solve_learning([1, 10], 1.0).summary().error.round(2).tolist()
        [0.72, 0.17]
    """

    steps_per_spin: torch.Tensor
    coupling_strength: torch.Tensor
    penalty: torch.Tensor | None
    error: torch.Tensor
    converged: bool

    _axes: ClassVar = {}

    def summary(self) -> pd.DataFrame:
        """A row for each point."""
        fields = self._fields().items()
        return pd.DataFrame({name: each.detach().ravel().numpy() for name, each in fields if torch.is_tensor(each)})


class Spectrum(NamedTuple):
    """Gauss's quadrature `(..., node)` for the eigenvalues of C = (1 - gamma) I + gamma J C J^T / k^2."""

    values: torch.Tensor
    weights: torch.Tensor

    @classmethod
    def of(cls, strength: torch.Tensor) -> Spectrum:
        """From the moments of y, where c = 1 + gamma y. The free cumulants of y + 1 are the moments of c."""
        gamma = (strength * average_spin(torch.zeros_like(strength), strength**2)[2]) ** 2
        moments = [torch.ones_like(gamma), torch.zeros_like(gamma)]
        cumulants: dict[int, torch.Tensor] = {}
        powers = {(0, 0): moments[0], (1, 0): moments[0], (1, 1): moments[1]}  # (s, j): z^j in the moments' series^s
        for n in range(2, 2 * _EIGENVALUES + 1):
            for s in range(2, n + 1):
                powers[s, n - s] = sum((moments[i] * powers[s - 1, n - s - i] for i in range(n - s + 1)), 0 * gamma)
            from_lower = sum((cumulants[s] * powers[s, n - s] for s in range(2, n)), 0 * gamma)
            known = sum((math.comb(n, j) * gamma**j * moments[j] for j in range(n)), 0 * gamma)
            moments.append((known + from_lower) / (1 - gamma**n))
            cumulants[n], powers[1, n] = moments[n] - from_lower, moments[n]
        # Golub and Welsch (1969): the nodes are the eigenvalues of multiplication by y among orthogonal polynomials.
        series = torch.stack(moments, -1)
        orders = torch.arange(_EIGENVALUES)[:, None] + torch.arange(_EIGENVALUES)
        inverse = torch.linalg.inv(torch.linalg.cholesky(series[..., orders]))
        nodes, axes = torch.linalg.eigh(inverse @ series[..., orders + 1] @ inverse.mT)
        return cls(1 + gamma[..., None] * nodes, axes[..., 0, :] ** 2)

    def mean(self, values: torch.Tensor) -> torch.Tensor:
        return (self.weights * values).sum(-1, keepdim=True)


_NORMAL = torch.linspace(-REACH, REACH, _FIELD_NODES, dtype=torch.float64)
_SHARES = (-(_NORMAL**2) / 2).softmax(0)


def _mean(values: torch.Tensor) -> torch.Tensor:
    """Over a standard normal number, which takes the values `_NORMAL`."""
    return (_SHARES * values).sum(-1, keepdim=True)


def _settled(update: Callable[[torch.Tensor], torch.Tensor], state: torch.Tensor) -> tuple[torch.Tensor, bool]:
    """The fixed point of a positive state. Gradients pass through the iteration, and settle with it."""
    for _ in range(_MOST_ITERATIONS):
        state, before = update(state), state
        if (state / before - 1).abs().max() < _TOLERANCE:
            return state, True
    return state, False


def _of_the_mean(alpha: torch.Tensor, k: torch.Tensor, spectrum: Spectrum) -> tuple[torch.Tensor, bool]:
    c = spectrum.values

    def update(conjugate: torch.Tensor) -> torch.Tensor:
        unknown = k**2 * spectrum.mean(c / (1 + conjugate * k**2 * c))  # the variance of the field's error
        up, down, b, _ = average_spin(root(k**2 - unknown) * _NORMAL, unknown)
        return alpha * _mean(b**2 / (4 * up * down).clamp(min=1e-100))

    conjugate, converged = _settled(update, alpha / (1 + k))
    return spectrum.mean(1 / (1 + conjugate * k**2 * c)), converged


def _proximal(field: torch.Tensor, step: torch.Tensor) -> torch.Tensor:
    """The root of g = field + step (1 - tanh g). Newton's method cannot overshoot from its inflection at zero."""

    def newton(g: torch.Tensor) -> torch.Tensor:
        mean = g.tanh()
        return g - (g - field - step * (1 - mean)) / (1 + step * (1 - mean**2))

    with torch.no_grad():
        g = torch.zeros_like(field)
        for _ in range(_MOST_ITERATIONS):
            g, before = newton(g), g
            if (g - before).abs().max() < 1e-6:
                break
    return newton(g)


def _of_the_mode(
    alpha: torch.Tensor, k: torch.Tensor, penalty: torch.Tensor, spectrum: Spectrum
) -> tuple[torch.Tensor, bool]:
    c = spectrum.values

    def update(conjugates: torch.Tensor) -> torch.Tensor:
        signal, noise, curvature = conjugates
        response = c / (penalty + curvature * c)
        step = spectrum.mean(response)
        overlap = k**2 * signal * spectrum.mean(c * response)
        norm = spectrum.mean((k**2 * signal**2 * c + noise) * response**2)
        # By symmetry the next spin is +1, which it is with the chance `up` given the estimate's field.
        up, _, b, _ = average_spin(overlap / norm.sqrt() * _NORMAL, (k**2 - overlap**2 / norm).clamp(min=0))
        mean = _proximal(norm.sqrt() * _NORMAL, step).tanh()
        slope = 1 - mean**2
        found = _mean(b * (1 - mean)), _mean(2 * up * (1 - mean) ** 2), _mean(2 * up * slope / (1 + step * slope))
        return alpha * torch.stack(found)

    (signal, noise, curvature), converged = _settled(update, (alpha / (1 + k)).expand(3, *alpha.shape))
    response = c / (penalty + curvature * c)
    return spectrum.mean((signal * response - 1) ** 2 + noise * response**2 / c / k**2), converged


def solve_learning(
    steps_per_spin: Numbers, coupling_strength: Numbers, penalty: Numbers | None = None, *, n_spins: int | None = None
) -> LearningTheory:
    """The error of the learned couplings in a large network of the paper's ensemble, with every spin seen.

    The arguments broadcast, and the error has their gradients. A curve of 50 points takes about a second.

    Args:
        steps_per_spin: alpha = T / N.
        coupling_strength: k, from 0.01 to 8.
        penalty: without one, the estimate is the posterior mean, which no other can beat. With one, it is what
            `kp.fit(spins, penalty=N * penalty)` gives. The true prior is 1 / k^2, and a hundredth of that is the least.
        n_spins: if it is given, `penalty` is the number that `kp.fit` takes for so many spins.

    Examples:
        >>> [round(kp.replica.solve_learning(3, 2.0, penalty).error.item(), 2) for penalty in (None, 0.25)]
        [0.3, 0.33]
    """
    given = [
        real_tensor("steps_per_spin", steps_per_spin, 0, _MOST_STEPS_PER_SPIN),
        real_tensor("coupling_strength", coupling_strength, 0.01, STRONGEST),
    ]
    if penalty is not None:
        given.append(
            real_tensor("penalty", penalty, 0) / (1 if n_spins is None else whole_number("n_spins", n_spins, 1))
        )
    try:
        arguments = torch.broadcast_tensors(*given)
    except RuntimeError:
        raise InputError(f"The arguments must broadcast, but have shapes {[tuple(x.shape) for x in given]}.") from None
    alpha, k, *precision = (each[..., None] for each in arguments)
    if not alpha.numel():
        raise InputError("There is no point to solve at, since an argument is empty.")
    if precision and (precision[0] * k**2 < _WEAKEST_PENALTY * (1 - 1e-9)).any():
        raise InputError(f"The penalty over N must be at least {_WEAKEST_PENALTY} / k^2. The true prior is 1 / k^2.")
    alpha, spectrum = alpha + 1e-12, Spectrum.of(arguments[1])
    error, converged = _of_the_mode(alpha, k, precision[0], spectrum) if precision else _of_the_mean(alpha, k, spectrum)
    if not converged:
        warn("The learning curve did not converge at some points. Use a stronger penalty.")
    return LearningTheory(arguments[0], arguments[1], arguments[2] if precision else None, error[..., 0], converged)
