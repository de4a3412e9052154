"""Negative controls: covariances that are zero whatever the couplings are, and that any shared drive raises.

Given the past, the spins move independently. So their innovations are uncorrelated, and so are the sums of those over
blocks of rows. Single rows show a fast drive, and long blocks a slow one.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from kinising_ppl.core.significance import tempered_chi_square
from kinising_ppl.core.threads import single_threaded_blas

_BLOCK_LENGTHS = (1, 8, 64, 512)
_FEWEST_BLOCKS = 50
_MARGIN = 1.1  # on a mean that is exact only for Gaussian innovations
LARGEST_Z = 3.0  # a synapse also acts within its own bin, and one such pair must not pass for a drive


class Controls(NamedTuple):
    """The first three are `(block length, spin, spin)`, and symmetric.

    Attributes:
        values: each covariance, in units of the error that it would have between independent spins. Between rare units
            it is in proportion to the log ratio of their coincidences, as a coupling is.
        variances: of those.
        z: the signed root of each one's chi-square.
        n_blocks: of each length.
        spins: the positions of those spins among the seen ones. Any that never move are left out, since their
            innovations are all of one sign, and so would seem to be correlated.
    """

    values: np.ndarray
    variances: np.ndarray
    z: np.ndarray
    n_blocks: np.ndarray
    spins: np.ndarray


def _in_batches(parts: Iterable[np.ndarray], n_rows: int) -> Iterator[np.ndarray]:
    """The same rows, so many at a time and in single precision."""
    waiting: list[np.ndarray] = []
    for part in parts:
        waiting.append(part)
        if sum(map(len, waiting)) >= n_rows:
            *full, rest = np.split(
                rows := np.concatenate(waiting, dtype=np.float32), range(n_rows, len(rows) + 1, n_rows)
            )
            yield from full
            waiting = [rest]
    yield np.concatenate(waiting, dtype=np.float32)


def controls_of(innovations: Iterable[np.ndarray], n_spins: int) -> Controls:
    """From `(row, spin)` innovations. A length that gives too few blocks is left out."""
    products, squares = np.zeros((2, len(_BLOCK_LENGTHS), n_spins, n_spins))
    cubes = np.zeros((len(_BLOCK_LENGTHS), n_spins))
    n_blocks = np.zeros(len(_BLOCK_LENGTHS))
    has_risen, has_fallen = np.zeros((2, n_spins), dtype=bool)
    with single_threaded_blas():
        for sums in _in_batches(innovations, 8 * _BLOCK_LENGTHS[-1]):
            has_risen |= (sums > 0).any(0)
            has_fallen |= (sums < 0).any(0)
            for k, ratio in enumerate(np.divide(_BLOCK_LENGTHS, (1, *_BLOCK_LENGTHS[:-1])).astype(int)):
                if ratio > 1:
                    sums = sums[: len(sums) // ratio * ratio].reshape(-1, ratio, n_spins).sum(1)
                squared = sums**2
                products[k] += sums.T @ sums
                squares[k] += squared.T @ squared
                cubes[k] += np.einsum("ti,ti->i", squared, sums)
                n_blocks[k] += len(sums)
    is_kept = n_blocks >= _FEWEST_BLOCKS
    spins = np.flatnonzero(has_risen & has_fallen)
    products, squares = (each[np.ix_(is_kept, spins, spins)] for each in (products, squares))
    cubes, n_blocks = cubes[np.ix_(is_kept, spins)], n_blocks[is_kept, None, None]
    totals = products.diagonal(0, 1, 2).clip(1e-300)
    if_independent = totals[:, :, None] * totals[:, None] / n_blocks + 1e-300
    skew = (cubes / totals)[:, :, None] * (cubes / totals)[:, None]
    # A pair's coincidences exceed their expectation by this share. Without any, it counts as having half of one.
    growth = np.maximum(skew * products / if_independent, np.minimum(skew**2 / if_independent / 2 - 1, 0))
    growth = np.where(np.abs(growth) < 1e-6, 1e-6, growth).clip(-0.99)
    values = products / np.sqrt(if_independent) * np.log1p(growth) / growth
    # Spins whose variances rise and fall together scatter more than independent ones, even without a covariance.
    inflation = np.maximum(squares / if_independent / (1 + growth.clip(0)), 1)
    z = np.sign(products) * np.sqrt(tempered_chi_square(products, if_independent, skew) / inflation)
    return Controls(values, inflation / (1 + growth), z * ~np.eye(len(spins), dtype=bool), n_blocks.ravel(), spins)


def chance_without_a_drive(controls: Controls) -> float:
    """The p-value of the sum over all triangles of spins of the product of their three z, at the best block length.

    A drive makes each product positive, whatever the signs of its loadings. Single pairs, chains and stars add nothing.
    Without a drive the sum has a known variance and kurtosis, which Student's t is given. Its mean is that of a sample
    correlation matrix, which is far from zero where spins are many and blocks few.
    """
    n = controls.z.shape[-1]
    n_triangles = math.comb(n, 3)
    if not n_triangles or not len(controls.z):
        return 1.0
    z = controls.z.clip(-LARGEST_Z, LARGEST_Z)
    by_chance = _MARGIN * n_triangles / np.sqrt(controls.n_blocks)
    statistic = ((z @ z * z).sum((1, 2)) / 6 - by_chance).max() / math.sqrt(n_triangles)
    excess_kurtosis = 24 * (n - 2) / n_triangles
    degrees = 4 + 6 / excess_kurtosis
    of_triangles = stats.t.sf(statistic * math.sqrt(degrees / (degrees - 2)), degrees)
    # Several factors among few spins may cancel in the triangles. They still move more pairs than synapses would.
    n_moved = (np.abs(z) > 2).sum((1, 2)).max() // 2
    of_the_bulk = stats.binom.sf(n_moved - n // 2 - 1, math.comb(n, 2), 2 * stats.norm.sf(2))
    return min(1.0, 2 * len(z) * float(min(of_triangles, of_the_bulk)))


def chance_of_the_pattern(controls: Controls, weights: np.ndarray) -> float:
    """The p-value of the controls along the leading factor of the weights, `(k, target, source)` in errors.

    A history and a drift can take up most of a weak, slow drive, or even too much of it. The weights then show where to
    look. Without a drive the controls are noise, whatever the weights are.
    """
    if not len(controls.z) or controls.z.shape[-1] < 3:
        return 1.0
    weights = weights.clip(-LARGEST_Z, LARGEST_Z)
    leading = np.linalg.eigh((weights @ weights.mT + weights.mT @ weights).sum(0))[1][:, -1]
    # A cell with many strong inputs leads too, and its synapses also act within their own bins. So the top is left out.
    leading[np.argsort(-np.abs(leading))[: 1 + len(leading) // 20]] = 0
    pattern = np.triu(np.outer(leading, leading), 1)
    z = (controls.z.clip(-LARGEST_Z, LARGEST_Z) * pattern).sum((1, 2)) / (np.linalg.norm(pattern) + 1e-300)
    return min(1.0, 2 * len(z) * float(stats.norm.sf(np.abs(z).max())))


def chance_beside_hidden_spins(loadings: np.ndarray, weights: np.ndarray) -> float:
    """The p-value of the weights, `(k, target, source)` in errors, along each hidden spin's couplings `(spin, hidden)`.

    A hidden spin has two levels, and a drive many. The spin then takes up the controls, and leaves the rest of the
    drive to the couplings among its targets. Without a drive, their signs have nothing to do with the spin's.
    """
    if not loadings.size:
        return 1.0
    terms = np.einsum("th,sh,kts->hkts", loadings, loadings, np.sign(weights))
    z = terms.sum((2, 3)) / np.sqrt((terms**2).sum((2, 3)) + 1e-300)
    return min(1.0, 2 * z.size * float(stats.norm.sf(np.abs(z).max())))
