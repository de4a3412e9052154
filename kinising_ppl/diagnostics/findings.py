"""Statistical tests on a study. The spins of one network are dependent, so each test counts networks, not spins."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit  # scipy.stats would add a second to the command's start

from kinising_ppl.core.seeds import stream
from kinising_ppl.core.statistics import mean_and_error
from kinising_ppl.ensembles.study import Study
from kinising_ppl.replica.mismatched.theory import MismatchedTheory
from kinising_ppl.replica.sparse import SparseTheory
from kinising_ppl.replica.theory import Theory
from kinising_ppl.replica.two_time.result import TwoTimeTheory

BinaryTheory = Theory | MismatchedTheory | TwoTimeTheory | SparseTheory
ECDF_GRID = np.linspace(-0.995, 0.995, 200)
_CALIBRATION_BINS = 10
_ROUNDING = 1e-9  # a floor on standard errors, for statistics that are the same in every network
_BOOTSTRAP_DRAWS = 10_000


class Finding(NamedTuple):
    """One row of a summary."""

    theory: float
    estimate: float
    mcse: float
    lower: float
    upper: float
    z: float
    p_value: float


def t_test(expected: float, estimate: float, error: float, n_samples: int, level: float, n_tried: int = 1) -> Finding:
    """A two-sided test of a mean, corrected for being the worst of `n_tried`."""
    z = (estimate - expected) / max(error, _ROUNDING)
    width = -error * stdtrit(n_samples - 1, level / (2 * n_tried))
    p_value = min(1.0, 2 * n_tried * stdtr(n_samples - 1, -abs(z)))
    return Finding(*map(float, (expected, estimate, error, estimate - width, estimate + width, z, p_value)))


def mean_test(expected: float, by_network: np.ndarray, level: float, own_error: float = 0.0) -> Finding:
    """Test that a statistic of each network has the expected mean, which may have an error of its own."""
    mean, error = mean_and_error(by_network)
    return t_test(expected, float(mean), float(np.hypot(error, own_error)), len(by_network), level)


def self_consistency(study: Study, level: float) -> Finding:
    """E[x m] = E[m^2] for any m that is a conditional mean of x."""
    m = study.magnetization
    return mean_test(0.0, ((study.hidden_spins - m) * m).mean((1, 2)).numpy(), level)


class Calibration(NamedTuple):
    """For each bin of equal count: the mean of (1 + m) / 2, the share of true spins that are +1, and its error."""

    predicted: np.ndarray
    actual: np.ndarray
    error: np.ndarray


def calibration_table(study: Study) -> Calibration:
    """Bin the posterior probabilities of all rows."""
    predicted = (1 + study.magnetization.numpy().reshape(study.n_samples, -1)) / 2
    actual = study.hidden_spins.numpy().reshape(study.n_samples, -1) > 0
    edges = np.quantile(predicted, np.linspace(0, 1, _CALIBRATION_BINS + 1)[1:-1])
    cells = (np.searchsorted(edges, predicted) + _CALIBRATION_BINS * np.arange(study.n_samples)[:, None]).ravel()
    count, promised, kept, variance = (
        np.bincount(cells, None if w is None else w.ravel(), _CALIBRATION_BINS * study.n_samples).reshape(
            study.n_samples, -1
        )
        for w in (None, predicted, actual, predicted * (1 - predicted))
    )
    used = count.sum(0) > 0
    total = np.maximum(count.sum(0), 1)
    # A bin in which no error happened to fall has no spread, so its variance is at least what m itself implies.
    spread = np.maximum(study.n_samples * (kept - promised).var(0, ddof=1), variance.sum(0))
    return Calibration(*((column / total)[used] for column in (promised.sum(0), kept.sum(0), np.sqrt(spread))))


def calibration(study: Study, level: float) -> Finding:
    """The bin in which the share of +1 is furthest from the posterior's probability.

    For soft spins, it is the squared error over the posterior variance, less 1.
    """
    if study.variance is not None:
        ratios = (study.hidden_spins - study.magnetization) ** 2 / study.variance
        return mean_test(0.0, ratios.mean((1, 2)).numpy() - 1, level)
    table = calibration_table(study)
    gaps = table.actual - table.predicted
    worst = np.argmax(np.abs(gaps) / np.maximum(table.error, _ROUNDING))
    return t_test(0.0, gaps[worst], table.error[worst], study.n_samples, level, len(gaps))


class EcdfDifference(NamedTuple):
    """Simulated less theoretical distribution function on `ECDF_GRID`, and how large chance makes its maximum."""

    difference: np.ndarray
    error: np.ndarray
    chance_distances: np.ndarray


def theory_cdf(theory: BinaryTheory, t: int) -> np.ndarray:
    """The theory's distribution function of m on `ECDF_GRID`. A stationary theory has the same on every row."""
    return theory.cdf(ECDF_GRID, t=None if theory.n_steps is None else t).numpy()


def ecdf_difference(study: Study, theory: BinaryTheory, t: int) -> EcdfDifference:
    """The null law is that of a Gaussian process with the covariance of the networks' own distribution functions.

    A theory that was solved by Monte Carlo counts as one more sample of spins.
    """
    n = study.n_samples
    cells = np.searchsorted(ECDF_GRID, study.magnetization[:, t].numpy())
    counts = np.zeros((n, len(ECDF_GRID) + 1))
    np.add.at(counts, (np.arange(n)[:, None], cells), 1 / study.n_hidden)
    ecdfs = np.cumsum(counts, axis=1, out=counts)[:, :-1]
    covariance = np.cov(ecdfs.T) * (1 / n + study.n_hidden / getattr(theory, "n_effective", np.inf))
    generator = stream(study.seed, "bootstrap")
    variances, axes = np.linalg.eigh(covariance)
    root = (axes * np.sqrt(variances.clip(0))) @ axes.T
    maxima = np.abs(generator.standard_normal((_BOOTSTRAP_DRAWS, len(root))) @ root).max(1)
    maxima /= np.sqrt(generator.chisquare(n - 1, _BOOTSTRAP_DRAWS) / (n - 1))  # the covariance is itself estimated
    difference = ecdfs.mean(0) - theory_cdf(theory, t)
    return EcdfDifference(difference, np.sqrt(np.diag(covariance)), maxima + _ROUNDING)


def distance(study: Study, theory: BinaryTheory, t: int, level: float) -> Finding:
    """The Kolmogorov distance between the simulated and the theoretical law of m."""
    difference, errors, chance = ecdf_difference(study, theory, t)
    worst = np.argmax(np.abs(difference))
    found = abs(difference[worst])
    width = np.quantile(chance, 1 - level)
    p_value = (1 + np.count_nonzero(chance >= found)) / (1 + len(chance))
    z = abs(ndtri(p_value / 2))
    return Finding(*map(float, (0.0, found, errors[worst], max(found - width, 0.0), found + width, z, p_value)))
