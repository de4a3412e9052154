"""A Gaussian over the unknown entries of a chain, whose precision is block tridiagonal.

The step into row t has the whitened residual G [x(t - 1), x(t)], where G depends on the step's kind. Eliminating the
rows in order leaves a precision P and a gain K for each. That is the Kalman filter in information form, on the
unknown entries alone. Where the steps are alike, P settles, and one factor then serves a whole run of rows.

A vector over the unknown entries is flat, in the order of the rows. An unsigned index spares numba a test of its sign.
"""

from typing import NamedTuple

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled

_SETTLED = 1e-13  # relative


class Factors(NamedTuple):
    """The runs of rows that share a factor. Each has the inverse of P and then K, at its place in `store`."""

    first_rows: np.ndarray  # then the number of rows
    sizes: np.ndarray  # the unknown entries in each of its rows
    places: np.ndarray
    log_determinants: np.ndarray  # of P
    store: np.ndarray


@compiled()
def _columns(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    taken = np.empty((len(matrix), len(columns)))
    for i in range(len(matrix)):
        for j, column in enumerate(columns):
            taken[i, j] = matrix[i, column]
    return taken


@compiled()
def _are_close(first: np.ndarray, second: np.ndarray) -> bool:
    """Of two positive matrices, each entry relative to its own diagonal."""
    for i in range(len(first)):
        for j in range(len(first)):
            if (first[i, j] - second[i, j]) ** 2 > _SETTLED**2 * first[i, i] * first[j, j]:
                return False
    return True


@compiled(inline=True)
def _inverse_and_gain(factors: Factors, run: int) -> tuple[np.ndarray, np.ndarray]:
    size = factors.sizes[run]
    before = factors.sizes[run - 1] if run else 0
    middle = factors.places[run] + size**2
    inverse = factors.store[factors.places[run] : middle].reshape(size, size)
    return inverse, factors.store[middle : middle + size * before].reshape(size, before)


@compiled()
def factorise(
    steps: np.ndarray, kinds: np.ndarray, unknown: np.ndarray, diagonal: np.ndarray, repeats: np.ndarray, most: int
) -> Factors:
    """`diagonal`, unless it is empty, adds to the precision. A row that `repeats` has the blocks of the one before.

    It stops early if the factors would take more than `most` floats. A precision that is not positive raises.
    """
    n_rows, n = unknown.shape
    first_rows = np.empty(n_rows + 1, dtype=np.int64)
    sizes = np.empty(n_rows, dtype=np.int64)
    places = np.zeros(n_rows + 1, dtype=np.int64)
    log_determinants = np.empty(n_rows)
    store = np.empty(4 * n**2)
    inverse = np.empty((0, 0))
    columns = np.empty(0, dtype=np.int64)
    run = entry = t = 0
    is_settled = False
    while t < n_rows and places[run] <= most:
        if not (is_settled and repeats[t]):
            earlier_columns = columns
            earlier_inverse = inverse
            columns = np.flatnonzero(unknown[t])
            arriving = _columns(steps[kinds[t]], n + columns)
            leaving = _columns(steps[kinds[(t + 1) % n_rows]], columns)
            link = arriving.T @ _columns(steps[kinds[t]], earlier_columns)
            gain = link @ earlier_inverse
            precision = arriving.T @ arriving + leaving.T @ leaving - gain @ link.T
            for j in range(len(columns) if len(diagonal) else 0):
                precision[j, j] += diagonal[entry + j]
            root = np.linalg.cholesky(precision)
            inverse_root = np.ascontiguousarray(np.linalg.inv(root))
            inverse = inverse_root.T @ inverse_root
            is_settled = repeats[t] and _are_close(inverse, earlier_inverse)

            first_rows[run] = t
            sizes[run] = len(columns)
            log_determinants[run] = 0.0
            for j in range(len(columns)):
                log_determinants[run] += 2 * np.log(root[j, j])
            places[run + 1] = places[run] + inverse.size + gain.size
            if places[run + 1] > len(store):
                store = np.concatenate((store, np.empty(len(store))))
            for offset, value in enumerate(np.concatenate((inverse.ravel(), gain.ravel()))):
                store[places[run] + offset] = value
            run += 1
        entry += len(columns)
        t += 1
    first_rows[run] = t
    return Factors(first_rows[: run + 1], sizes[:run], places[:run], log_determinants[:run], store)


@compiled()
def eliminate(factors: Factors, vector: np.ndarray) -> None:
    """Forward, in place: y(t) = b(t) - K(t) y(t - 1)."""
    entry = 0
    for run, size in enumerate(factors.sizes):
        gain = _inverse_and_gain(factors, run)[1]
        before = gain.shape[1]
        for _ in range(factors.first_rows[run], factors.first_rows[run + 1]):
            for i in range(size):
                total = 0.0
                for j in range(before):
                    total += gain[i, j] * vector[np.uint64(entry - before + j)]
                vector[entry + i] -= total
            entry += size


@compiled()
def substitute(factors: Factors, eliminated: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Backward: x(t) = P^-1 y(t) - K(t + 1)^T x(t + 1). With standard normal `noise`, that is a draw."""
    solution = np.zeros(len(eliminated))
    entry = len(eliminated)
    for run in range(len(factors.sizes) - 1, -1, -1):
        inverse, gain = _inverse_and_gain(factors, run)
        size, before = gain.shape
        root = np.ascontiguousarray(np.linalg.cholesky(inverse)) if len(noise) else inverse
        for _ in range(factors.first_rows[run], factors.first_rows[run + 1]):
            entry -= size
            for i in range(size):
                total = solution[entry + i]
                for j in range(size):
                    total += inverse[i, j] * eliminated[np.uint64(entry + j)]
                for j in range(size if len(noise) else 0):
                    total += root[i, j] * noise[entry + j]
                solution[entry + i] = total
                for j in range(before):
                    solution[np.uint64(entry - before + j)] -= gain[i, j] * total
    return solution


@compiled(inline=True)
def _add_block(total: np.ndarray, rows: np.ndarray, columns: np.ndarray, block: np.ndarray, weight: float) -> None:
    for i, row in enumerate(rows):
        for j, column in enumerate(columns):
            total[row, column] += weight * block[i, j]


@compiled()
def spread(
    factors: Factors,
    kinds: np.ndarray,
    unknown: np.ndarray,
    variances: np.ndarray,
    weights: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Write the `(row, N)` variances of the unknown entries.

    If there are `weights`, also add each row's weight times the covariance of [x(t - 1), x(t)] to its kind's moments.
    """
    n_rows, n = unknown.shape
    later = np.empty((0, 0))
    later_columns = np.empty(0, dtype=np.int64)
    later_gain = np.empty((0, factors.sizes[-1]))
    cross = later_gain
    for run in range(len(factors.sizes) - 1, -1, -1):
        inverse, gain = _inverse_and_gain(factors, run)
        columns = np.flatnonzero(unknown[factors.first_rows[run]])
        shifted = n + columns
        last = factors.first_rows[run + 1] - 1
        is_settled = False
        for t in range(last, factors.first_rows[run] - 1, -1):
            if not is_settled:
                cross = -(later @ later_gain)
                own = inverse - later_gain.T @ cross
                is_settled = t < last and _are_close(own, later)
                later = own
                later_gain = gain
            for j, column in enumerate(columns):
                variances[t, column] = later[j, j]
            if len(weights):
                _add_block(moments[kinds[t]], shifted, shifted, later, weights[t])
            if len(weights) and t + 1 < n_rows:
                following = moments[kinds[t + 1]]
                after = later_columns if t == last else shifted
                _add_block(following, columns, columns, later, weights[t + 1])
                _add_block(following, after, columns, cross, weights[t + 1])
                _add_block(following.T, after, columns, cross, weights[t + 1])
        later_columns = shifted


@compiled()
def filter_rows(
    factors: Factors,
    steps: np.ndarray,
    kinds: np.ndarray,
    unknown: np.ndarray,
    pull: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
) -> None:
    """Add to the means the shift that rows up to t give. `pull` is eliminated, and lacks the step out of each row."""
    entry = 0
    for run, size in enumerate(factors.sizes):
        first = factors.first_rows[run]
        columns = np.flatnonzero(unknown[first])
        leaving = _columns(steps[kinds[(first + 1) % len(kinds)]], columns)
        covariance = np.linalg.inv(np.linalg.inv(_inverse_and_gain(factors, run)[0]) - leaving.T @ leaving)
        for t in range(first, factors.first_rows[run + 1]):
            for i, column in enumerate(columns):
                variances[t, column] = covariance[i, i]
                for j in range(size):
                    means[t, column] += covariance[i, j] * pull[entry + j]
            entry += size
