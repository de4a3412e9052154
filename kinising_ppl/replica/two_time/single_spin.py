"""The effective single spin, and its true paths (Eissfeller and Opper, 1992).

Paths are vectors over rows 0 to T, and a population is `(path, row)`. docs/mathematics.md has the equations.

They come from adding spin 0 to a large network. Q~ and D~ are the overlaps of all spins, seen and hidden.

1. Its incoming field splits into the posterior mean psi_0 = sum_j J_0j m_j and a rest zeta, as in the paper.
2. It multiplies the probability of the others' paths by exp(sum_j J_j0 gamma_j . sigma), and by a term of second order.
   Under the posterior the exponent has the mean phi_0 . sigma, where phi_0 sums J_j0 times the mean scores.
3. The exponent's variance and the second-order term together give -k^2 sigma . q sigma / 2, because a score's mean
   square is minus its mean slope.
4. The exponent's fluctuation has the covariance eta k^2 (R - D~) sigma with zeta. Weighting a Gaussian by such an
   exponential shifts it by just that.
5. The data was made with the true path in place, which shifts both known fields.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit


class Ensemble(NamedTuple):
    """What the theory depends on."""

    observed_fraction: float  # lambda
    strength: float  # k
    n_steps: int  # T
    symmetry: float  # eta
    bias: float  # h
    self_coupling: float  # J_0
    update_probability: float  # delta

    @property
    def reaction(self) -> float:
        """eta k^2: how much of a spin's own influence its neighbours hand back."""
        return self.symmetry * self.strength**2


class Prior(NamedTuple):
    """The order parameters of the dynamics itself."""

    correlation: np.ndarray  # C(t, t') = E[sigma(t) sigma(t')]
    response: np.ndarray  # R(t, t') = d E[sigma(t)] / d g(t'), which is zero unless t > t'


def step(spins: np.ndarray, fields: np.ndarray, delta: float, uniforms: np.ndarray) -> np.ndarray:
    """With probability delta a spin is drawn anew in its field, and otherwise it stays."""
    flips = uniforms < delta * expit(-2 * spins * fields)
    return np.where(flips, -spins, spins)


def score(before: np.ndarray, after: np.ndarray, fields: np.ndarray, delta: float) -> np.ndarray:
    """gamma, the derivative of a step's log probability in its field."""
    drawn = expit(2 * after * fields)
    return 2 * after * (1 - drawn) * delta * drawn / ((1 - delta) * (before == after) + delta * drawn)


def first_row(n_paths: int, generator: np.random.Generator) -> np.ndarray:
    """Fair spins."""
    return 2.0 * generator.integers(2, size=n_paths) - 1


def grow_prior(ensemble: Ensemble, n_paths: int, generator: np.random.Generator) -> Prior:
    """Each row needs C and R only up to the row before, so one pass finds them. C's Cholesky factor grows with it."""
    n_rows = ensemble.n_steps + 1
    delta = ensemble.update_probability
    spins = np.empty((n_rows, n_paths))
    scores = np.zeros((n_rows, n_paths))
    noise = generator.standard_normal((n_rows, n_paths))
    correlation = np.zeros((n_rows, n_rows))
    response = np.zeros((n_rows, n_rows))
    factor = np.zeros((n_rows, n_rows))
    spins[0] = first_row(n_paths, generator)
    for t in range(n_rows):
        past = slice(t + 1)
        correlation[t, past] = correlation[past, t] = spins[past] @ spins[t] / n_paths
        response[t, :t] = scores[:t] @ spins[t] / n_paths
        if t == ensemble.n_steps:
            break
        for s in range(t):
            factor[t, s] = (correlation[t, s] - factor[t, :s] @ factor[s, :s]) / factor[s, s]
        factor[t, t] = np.sqrt(np.maximum(1 - factor[t, :t] @ factor[t, :t], 1e-9))
        fields = ensemble.strength * factor[t, past] @ noise[past] + ensemble.bias + ensemble.self_coupling * spins[t]
        fields += ensemble.reaction * response[t, :t] @ spins[:t]
        spins[t + 1] = step(spins[t], fields, delta, generator.random(n_paths))
        scores[t] = score(spins[t], spins[t + 1], fields, delta)
    return Prior(correlation, response)


def grow_paths(ensemble: Ensemble, prior: Prior, noise: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """The paths of spins whose fields have this Gaussian part, `(path, row)`."""
    spins = np.empty(noise.shape[::-1])
    spins[0] = first_row(len(noise), generator)
    for t in range(ensemble.n_steps):
        fields = noise[:, t] + ensemble.bias + ensemble.self_coupling * spins[t]
        if ensemble.symmetry:
            fields += ensemble.reaction * prior.response[t, :t] @ spins[:t]
        spins[t + 1] = step(spins[t], fields, ensemble.update_probability, generator.random(len(noise)))
    return np.ascontiguousarray(spins.T)
