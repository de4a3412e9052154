"""The passes over all rows of a linear network's data, each in one sweep through memory."""

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled

_ROWS_IN_A_PRODUCT = 128


@compiled(reorder=False)
def fill(
    data: np.ndarray,
    is_hidden: np.ndarray,
    resting: np.ndarray,
    kinds: np.ndarray,
    values: np.ndarray,
    unseen: np.ndarray,
) -> np.ndarray:
    """Copy the data to all N columns, with the `resting` mean of its row, or of all rows, where it is unseen.

    Returns, for each row, whether its blocks of the precision are those of the row before.
    """
    n_rows, n = values.shape
    width = data.shape[1]
    repeats = np.zeros(n_rows, dtype=np.bool_)
    n_alike = 0  # rows before this one that have its unseen entries
    for t in range(n_rows):
        mean = resting[min(t, len(resting) - 1)]
        for i in range(width):
            is_unseen = is_hidden[i] | (data[t, i] != data[t, i])
            unseen[t, i] = is_unseen
            values[t, i] = mean[i] if is_unseen else data[t, i]
        for i in range(width, n):
            unseen[t, i] = True
            values[t, i] = mean[i]
        differs = t == 0
        before = max(t - 1, 0)
        for i in range(width):
            differs |= unseen[t, i] != unseen[before, i]
        n_alike = 0 if differs else n_alike + 1
        repeats[t] = n_alike >= 2 and t + 1 < n_rows and kinds[t - 1] == kinds[t] == kinds[t + 1]
    return repeats


@compiled()
def expand(
    values: np.ndarray,
    resting: np.ndarray,
    steps: np.ndarray,
    kinds: np.ndarray,
    unknown: np.ndarray,
    columns: np.ndarray,
    first_entries: np.ndarray,
    rows: tuple[int, int],
    squares: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """For some rows: the squared residual of the step into each, and that step's slope in the unknown entries.

    `slopes[0]` is for the row that the step arrives at, and `slopes[1]` for the one that it leaves. Only `columns` are
    ever unknown. Rows of one kind go through one product of matrices.
    """
    n = values.shape[1]
    pairs = np.empty((_ROWS_IN_A_PRODUCT, 2 * n))
    onto_columns = np.empty((n, 2 * len(columns)))
    first, last = rows
    while first < last:
        kind = kinds[first]
        size = 1
        while size < _ROWS_IN_A_PRODUCT and first + size < last and kinds[first + size] == kind:
            size += 1
        for k in range(size):
            own = values[first + k]
            before = values[first + k - 1]  # a trial's start has no weight on it
            mean = resting[min(first + k, len(resting) - 1)]
            pair = pairs[k]
            for i in range(n):
                pair[i] = before[i] - mean[i]
            pair = pair[n:]
            for i in range(n):
                pair[i] = own[i] - mean[i]
        for i in range(n):
            for j, column in enumerate(columns):
                onto_columns[i, j] = -steps[kind, i, n + column]
                onto_columns[i, len(columns) + j] = -steps[kind, i, column]
        residuals = pairs[:size] @ steps[kind].T
        found = residuals @ onto_columns
        for k in range(size):
            total = 0.0
            for i in range(n):
                total += residuals[k, i] ** 2
            squares[first + k] = total
            for side in range(2 if first + k else 1):
                t = first + k - side
                entry = first_entries[t]
                for j, column in enumerate(columns):
                    if unknown[t, column]:
                        slopes[side, entry] = found[k, side * len(columns) + j]
                        entry += 1
        first += size


@compiled()
def move(
    values: np.ndarray, unknown: np.ndarray, columns: np.ndarray, slope: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """Shift the unknown entries, and return each row's sum of slope times shift."""
    gains = np.zeros(len(values))
    entry = 0
    for t in range(len(values)):
        for column in columns:
            if unknown[t, column]:
                values[t, column] += shift[entry]
                gains[t] += slope[entry] * shift[entry]
                entry += 1
    return gains
