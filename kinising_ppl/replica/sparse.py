"""The theory of sparse networks, by population dynamics (Mezard and Parisi, 2001).

Unrolled in time, such a network is locally a tree. In the gauge in which each true spin is +1, a hidden spin's field is
one term from its parents and one from each child. docs/mathematics.md has the equations.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
import torch

from kinising_ppl.core.checks import Numbers, real_number, real_tensor
from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.parents import field_from_a_child, mean_given_parents
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.results import Result
from kinising_ppl.core.seeds import resolve_seed, stream
from kinising_ppl.core.threads import thread_map

MOST_PARENTS = 100.0
STRONGEST = 8.0
_N_RUNS = 8  # independent populations, whose spread gives the errors
_MOST_FIELDS = 10_000  # in each
_PARENTS_IN_A_SWEEP = 120_000
_SWEEPS_IN_A_ROUND = 10
_MOST_ROUNDS = 12
_KNOTS = np.linspace(0, 1, 1001)
_scalar = partial(torch.tensor, dtype=torch.float64)


@dataclass(frozen=True, repr=False, eq=False)
class SparseTheory(Result):
    """The outcome of `solve_sparse`, whose settings it keeps as attributes. It holds far from both ends of a record.

    Attributes:
        overlap: Q, the mean of m^2 over hidden spins.
        overlap_error: its standard error.
        bayes_error: the probability that the sign of m is wrong. At m = 0 that is a half.
        error_of_bayes_error: its standard error.
        atom: the share of hidden spins of which nothing is known, so that m is exactly 0.
        probabilities: P(|m| <= x), for x in even steps from 0 to 1.
        n_effective: a sample of this many independent spins would give `cdf` as precisely.
        converged: whether the populations settled. If not, that also warns.

    Examples:
        >>> round(kp.replica.solve_sparse(0.8, 1.0, 1, seed=0).atom.item(), 2)
        0.15
    """

    observed_fraction: torch.Tensor
    coupling_strength: torch.Tensor
    in_degree: float
    overlap: torch.Tensor
    overlap_error: torch.Tensor
    bayes_error: torch.Tensor
    error_of_bayes_error: torch.Tensor
    atom: torch.Tensor
    probabilities: torch.Tensor
    n_effective: float
    converged: bool
    seed: int

    n_steps: ClassVar[None] = None
    free_energy: ClassVar[None] = None  # it is not derived for this theory
    _axes: ClassVar = {"probabilities": ("knot",)}

    def _check_row(self, t: int | None) -> None:
        if t is not None:
            raise InputError("This theory is stationary, so it takes no row t.")

    def cdf(self, m: Numbers, *, t: int | None = None) -> torch.Tensor:
        """P(magnetization <= m). It jumps by `atom` at zero."""
        self._check_row(t)
        values = real_tensor("m", m).detach().numpy()
        within = np.interp(np.abs(values), _KNOTS, self.probabilities.numpy())
        return torch.as_tensor((1 + np.where(values >= 0, within, -within)) / 2)

    def density(self, m: Numbers, *, t: int | None = None) -> torch.Tensor:
        """p(m) without its atom. It is the slope of a sampled `cdf`, and so has some percent of noise."""
        self._check_row(t)
        sizes = np.abs(real_tensor("m", m).detach().numpy())
        knots, probabilities = _KNOTS[::10], self.probabilities.numpy()[::10]
        slopes = np.diff(probabilities) / np.diff(knots) / 2
        return torch.as_tensor(np.interp(sizes, (knots[1:] + knots[:-1]) / 2, slopes) * (sizes <= 1))

    def summary(self) -> pd.DataFrame:
        """The overlap and the Bayes error with their errors, and the atom."""
        names = ("overlap", "overlap_error", "bayes_error", "error_of_bayes_error", "atom")
        return pd.DataFrame({name: [getattr(self, name).item()] for name in names})


@compiled()
def _sweep(
    fraction: float,
    spread: float,
    degree: float,
    means: np.ndarray,
    futures: np.ndarray,
    generator: np.random.Generator,
) -> None:
    """Renew the populations of m, and of the mean that a spin's children alone would give it."""
    size = len(means)
    fields = np.empty((2, size))  # from the parents, and from one child
    weights, of_parents = np.zeros((2, 50 + 3 * int(degree)))
    given = np.empty((1, 2))
    for from_a_child in range(2):
        for member in range(size):
            known = spread * np.sqrt(generator.poisson(fraction * degree)) * generator.standard_normal()
            n = min(from_a_child + generator.poisson((1 - fraction) * degree), len(weights))
            for j in range(n):  # for a child's message, the spin itself is the first parent
                weights[j] = spread * generator.standard_normal()
                of_parents[j] = means[int(size * generator.random())]
            value = 1.0 if 2 * generator.random() - 1 < np.tanh(known + weights[:n].sum()) else -1.0
            mean = mean_given_parents(known, weights[:n], of_parents[:n], given[:from_a_child])
            if not from_a_child:
                fields[0, member] = np.arctanh(value * mean)
                continue
            if generator.random() >= fraction:
                value *= futures[int(size * generator.random())]
            fields[1, member] = field_from_a_child(value, given[0])
    for member in range(size):
        future = 0.0
        for _ in range(generator.poisson(degree)):
            future += fields[1, int(size * generator.random())]
        means[member], futures[member] = np.tanh(fields[0, member] + future), np.tanh(future)


def sparse_quietly(fraction: float, strength: float, degree: float, seed: int) -> SparseTheory:
    """`solve_sparse`, without its checks and its warning."""
    size = min(_MOST_FIELDS, int(_PARENTS_IN_A_SWEEP / degree))
    means, futures = np.zeros((2, _N_RUNS, size))
    generators = [stream(seed, "population", run) for run in range(_N_RUNS)]

    def advance(run: int) -> np.ndarray:
        """|m| after each sweep of a round."""
        sizes = np.empty((_SWEEPS_IN_A_ROUND, size))
        for row in sizes:
            _sweep(fraction, strength / np.sqrt(degree), degree, means[run], futures[run], generators[run])
            np.abs(means[run], out=row)
        return sizes

    overlaps = np.full(_N_RUNS, np.inf)
    for _ in range(_MOST_ROUNDS):
        sizes = np.array(list(thread_map(advance, range(_N_RUNS))))
        overlaps, before = (sizes**2).mean((1, 2)), overlaps
        changes = overlaps - np.minimum(before, 2)
        if converged := bool(abs(changes.mean()) <= 2 * changes.std(ddof=1) / np.sqrt(_N_RUNS)):
            break
    errors = (1 - sizes.mean((1, 2))) / 2
    overlap_error, error_of_error = (each.std(ddof=1) / np.sqrt(_N_RUNS) for each in (overlaps, errors))
    probabilities = np.searchsorted(np.sort(sizes, axis=None), _KNOTS + 1e-12) / sizes.size
    return SparseTheory(
        observed_fraction=_scalar(fraction),
        coupling_strength=_scalar(strength),
        in_degree=degree,
        overlap=_scalar(overlaps.mean()),
        overlap_error=_scalar(overlap_error),
        bayes_error=_scalar(errors.mean()),
        error_of_bayes_error=_scalar(error_of_error),
        atom=_scalar(probabilities[0]),
        probabilities=torch.from_numpy(probabilities),
        n_effective=float(min(sizes.size, (sizes**2).var() / (overlap_error**2 + 1e-300)) or sizes.size),
        converged=converged,
        seed=seed,
    )


def solve_sparse(
    observed_fraction: float, coupling_strength: float, in_degree: float, seed: int | None = None
) -> SparseTheory:
    """The Bayes error, the overlap and p(m) where each spin has a Poisson number of parents. It takes some seconds.

    It is the solution that belief propagation reaches from no knowledge. With many parents, it meets `solve`.

    Args:
        observed_fraction: lambda.
        coupling_strength: k, up to 8. Each coupling is Normal(0, k^2 / in_degree).
        in_degree: the mean number of parents, from 0.1 to 100.
        seed: fresh by default.

    Examples:
        >>> round(kp.replica.solve_sparse(0.8, 2.0, 3, seed=0).bayes_error.item(), 2)
        0.09
    """
    theory = sparse_quietly(
        real_number("observed_fraction", observed_fraction, 0, 1),
        real_number("coupling_strength", coupling_strength, 0, STRONGEST),
        real_number("in_degree", in_degree, 0.1, MOST_PARENTS),
        resolve_seed(seed),
    )
    if not theory.converged:
        warn("The populations did not settle, as happens near a transition. The errors of this theory are too small.")
    return theory
