"""What the populations of several independent runs say, and how surely."""

from collections.abc import Callable

import numpy as np

from kinising_ppl.replica.two_time.iteration import Population

_N_KNOTS = 31


def mixing_gap(population: Population) -> tuple[float, float]:
    """E[sigma* (m - m')] for a chain from the truth and one from the prior, and its standard error."""
    gaps = (population.truth * (population.from_the_truth - population.from_the_prior)).mean(1)
    return float(gaps.mean()), float(gaps.std() / np.sqrt(len(gaps)))


def joined(populations: list[Population]) -> Population:
    """All their paths as one population."""
    return Population(*(np.concatenate(parts) for parts in zip(*populations, strict=True)))


def _mean_of_chains(population: Population) -> np.ndarray:
    return (population.from_the_truth + population.from_the_prior) / 2


def without_chain_noise(function: Callable[[np.ndarray], np.ndarray], population: Population) -> np.ndarray:
    """A function of m, by the jackknife: the mean of two chains has half the bias that their noise gives each."""
    singly = (function(population.from_the_truth) + function(population.from_the_prior)) / 2
    return 2 * function(_mean_of_chains(population)) - singly


def mean_and_pooled_error(by_run: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, float]:
    """From each run's `(path, row)` values: the mean on each row, its error, and the effective number of paths.

    An iteration inherits the noise of the last, so paths are not independent, but runs are. Their few means give one
    factor for all rows, by which the error exceeds that of independent paths.
    """
    means = np.array([values.mean(0) for values in by_run])
    variances = np.mean([values.var(0) for values in by_run], axis=0)
    n_paths = sum(map(len, by_run))
    factor = max(n_paths * means.var(0, ddof=1).sum() / len(means) / max(variances.sum(), 1e-300), 1.0)
    return means.mean(0), np.sqrt(factor * variances / n_paths), n_paths / factor


def bayes_error(runs: list[Population]) -> tuple[np.ndarray, np.ndarray]:
    """(1 - E|m|) / 2 on each row. Its error counts what the jackknife leaves, which matters where m is small."""
    size, error, _ = mean_and_pooled_error([without_chain_noise(np.abs, run) for run in runs])
    correction = np.abs(_mean_of_chains(joined(runs))).mean(0) - size
    left = 2 * correction**2 / np.maximum(size, 1e-9)
    return (1 - size.clip(0, 1)) / 2, np.hypot(error, left) / 2


def law(population: Population, is_symmetric: bool) -> tuple[np.ndarray, np.ndarray]:
    """`(row, knot)`: quantiles of m, and the distribution function there."""
    if is_symmetric:
        population = joined([population, Population(*(-part for part in population))])
    levels = (1 - np.cos(np.linspace(0, np.pi, _N_KNOTS))) / 4 + np.linspace(0, 0.5, _N_KNOTS)  # denser at the ends
    knots = np.quantile(_mean_of_chains(population), levels, axis=0).T.clip(-1, 1)
    knots = np.column_stack([-np.ones(len(knots)), knots[:, 0] - 1e-9, knots[:, 1:], np.ones(len(knots))]).clip(-1, 1)

    def below(m: np.ndarray) -> np.ndarray:
        pairs = zip(np.sort(m.T), knots, strict=True)
        return np.array([np.searchsorted(row, own, side="right") for row, own in pairs]) / len(m)

    probabilities = np.maximum.accumulate(without_chain_noise(below, population).clip(0, 1), axis=1)
    probabilities[:, -1] = 1
    return knots, probabilities
