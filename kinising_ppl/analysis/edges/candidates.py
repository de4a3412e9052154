"""Among hundreds of spiking units nearly every pair is null, and a target may have more weights than spikes.

So the second fit frees only the *candidates*, whose tests allow for each other. Any other pair stays under the prior
that the evidence chose, and gets a score test there. That test ignores what the pair shares with other sources, so it
errs towards no call. Every pair has a p-value, and so the false discovery rate is that over all of them.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from kinising_ppl.analysis.edges.spreads import Spreads, inverse_among
from kinising_ppl.core.executors import as_they_finish
from kinising_ppl.core.likelihood_ratio import statistic_of_no_effect
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.threads import ROWS_IN_A_CHUNK, single_threaded_blas, thread_map
from kinising_ppl.learning.climbing.log_posterior import LogPosterior
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.likelihoods.pair_information import PairSums
from kinising_ppl.learning.terms.term import NONE

_LEVEL = 0.01  # of a candidate's score test
MOST_CANDIDATES = 24  # for each target
_ROWS_FOR_CORRELATIONS = 10_000
_N_JOBS = 8
_RIDGE = 1e-6  # relative; it covers the rounding of single precision


class Candidates(NamedTuple):
    """Which pairs are `chosen`, and the weak prior's precision `(target, width)`. The skew is that of `Spreads`."""

    chosen: np.ndarray
    weak: np.ndarray
    skew: np.ndarray


def weights_freed(design: Design, chosen: np.ndarray) -> np.ndarray:
    """`(target, width)`: the weights of the chosen pairs, and those that have no source."""
    return (design.sources == NONE) | chosen[:, design.sources]


def _sample_of_regressors(design: Design, n_rows: int) -> np.ndarray:
    return design.regressors(design.bins.some_steps(n_rows), design.bins.trials.values)


def _likeness(design: Design) -> np.ndarray:
    """`(source, source)`: the largest squared correlation between two like regressors of theirs."""
    sample = _sample_of_regressors(design, _ROWS_FOR_CORRELATIONS).astype(np.float32)
    sample -= sample.mean(0)
    sample /= np.linalg.norm(sample, axis=0) + 1e-3
    return np.max([(sample[:, columns].T @ sample[:, columns]) ** 2 for columns in design.pair_columns.T], axis=0)


def candidates_at(log_posterior: LogPosterior, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each target's own past, its strongest sources, and any others that are so like those as to stand in for them.

    It returns that mask, and the skew of all pairs.
    """
    likelihood = log_posterior.likelihood
    design = likelihood.design
    n, depth = design.pair_columns.shape
    own = likelihood.information(point, "evidence", log_posterior.seed).of_pairs
    is_free = design.by_pair(design.free)
    slopes = own.slopes(design, design.matrix(likelihood.value_and_gradient(point)[1]))
    of_pairs = (
        design.by_pair(design.matrix(point)),
        slopes,
        own.blocks * is_free[..., None] * is_free[..., None, :],
        own.skew,
    )
    statistic = statistic_of_no_effect(*of_pairs)[0]
    likeness = _likeness(design)
    chosen = np.eye(n, dtype=bool)
    for target, of_sources in enumerate(statistic):
        strongest = np.argsort(-of_sources)[:MOST_CANDIDATES]
        could_have = np.maximum(of_sources, (of_sources[strongest, None] * likeness[strongest]).max(0))
        could_have *= design.allowed[target]
        strongest = np.argsort(-could_have)[:MOST_CANDIDATES]
        chosen[target, strongest] |= could_have[strongest] > stats.chi2.isf(_LEVEL, depth)
    return chosen, own.skew


def _sums_over(
    rows: np.ndarray, matrix: np.ndarray, centre: np.ndarray, columns: list[np.ndarray], design: Design
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """What some rows add to the `PairSums`, and to each target's block among its columns."""
    sums = PairSums.of_nothing(design, centre, has_tilts=False)
    blocks = [np.zeros((len(some), len(some)), dtype=np.float32) for some in columns]
    single, offsets = matrix.astype(np.float32), (matrix @ centre).astype(np.float32)[:, None]
    for chunk in np.split(rows, range(ROWS_IN_A_CHUNK, len(rows), ROWS_IN_A_CHUNK)):
        centred = sums.centred(design.regressors(chunk, design.bins.trials.values))
        roots = 1 / np.cosh((single @ centred + offsets).clip(-15, 15))
        sums.add(centred, roots**2)
        for block, some, root in zip(blocks, columns, roots, strict=True):
            rooted = centred[some]
            rooted *= root
            block += rooted @ rooted.T
    return sums.totals, sums.of_weights, blocks


def spreads_among_many(
    log_posterior: LogPosterior, mode: np.ndarray, candidates: Candidates, progress: bool
) -> Spreads:
    """From one pass over all rows, in memory that does not grow with their number."""
    design, executor = log_posterior.likelihood.design, log_posterior.executor
    matrix = design.matrix(mode)
    is_in_the_block = design.free & weights_freed(design, candidates.chosen)
    columns = [np.flatnonzero(each) for each in is_in_the_block]
    centre = _sample_of_regressors(design, ROWS_IN_A_CHUNK).mean(0) * (design.sources != NONE)
    parts = np.array_split(np.flatnonzero(design.bins.is_a_step), _N_JOBS)
    jobs = [partial(_sums_over, rows, matrix, centre, columns) for rows in parts]
    if executor is None:
        results = thread_map(lambda job: job(design), jobs)
    else:
        results = (result for _, result in as_they_finish(jobs, executor, design))
    sums = PairSums.of_nothing(design, centre, has_tilts=False)
    sums.of_weights = sums.of_weights.astype(np.float64)
    blocks = [np.diag(precision[some]) for precision, some in zip(candidates.weak, columns, strict=True)]
    with single_threaded_blas():
        for totals, of_weights, of_candidates in progress_bar(results, "Errors", progress, _N_JOBS):
            sums.totals += totals
            sums.of_weights += of_weights
            for block, part in zip(blocks, of_candidates, strict=True):
                block += part + np.diag(_RIDGE * part.diagonal())

    own = sums.information()
    is_free, weights = design.by_pair(design.free), design.by_pair(matrix)
    priors = design.by_pair(candidates.weak)[..., None] * np.eye(is_free.shape[-1])
    covariances = inverse_among(own.blocks + priors, is_free)
    from_the_prior = covariances @ priors @ covariances
    gradient = design.matrix(log_posterior.likelihood.value_and_gradient(mode)[1])
    moves = (covariances @ (own.slopes(design, gradient)[..., None] - priors @ weights[..., None]))[..., 0]
    left = gradient - centre * gradient[:, design.n_spins, None] - candidates.weak * matrix
    for target, (block, some) in enumerate(zip(blocks, columns, strict=True)):
        covariance = np.linalg.inv(block)
        sources = np.flatnonzero(candidates.chosen[target])
        places = np.searchsorted(some, design.pair_columns[sources]).clip(max=len(some) - 1)
        both_free = is_free[target, sources, :, None] & is_free[target, sources, None]
        moves[target, sources] = (covariance @ left[target, some])[places] * is_free[target, sources]
        by_the_prior = covariance * candidates.weak[target, some] @ covariance
        for found, whole in ((covariances, covariance), (from_the_prior, by_the_prior)):
            found[target, sources] = whole[places[:, :, None], places[:, None]] * both_free
    return Spreads(covariances, np.zeros(covariances.shape), priors, from_the_prior, candidates.skew, moves)
