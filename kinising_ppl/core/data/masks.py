"""A mask over the entries of some data."""

import numpy as np

from kinising_ppl.core.data.layout import Layout
from kinising_ppl.core.errors import InputError


def entries_of(mask: object, layout: Layout, n_columns: int) -> np.ndarray | None:
    """A mask `(time, spin)` for all trials, or one for each, as `(row, spin)`. None if it only chooses columns."""
    is_a_list = isinstance(mask, list | tuple) and len(mask) > 0 and np.ndim(mask[0]) == 2
    if not is_a_list and np.ndim(mask) < 2:  # type: ignore[arg-type]
        return None
    if is_a_list:
        parts = [np.asarray(part) for part in mask]  # type: ignore[attr-defined]
    else:
        array = np.asarray(mask)
        parts = [array] * layout.n_trials if array.ndim == 2 else list(array.reshape(-1, *array.shape[-2:]))
    if [(*part.shape, part.dtype) for part in parts] != [(length, n_columns, bool) for length in layout.lengths]:
        raise InputError(
            f"A mask of entries must be boolean, and match the data's {layout.describe_rows()} and {n_columns} "
            f"columns. Got {len(parts)} of shape {parts[0].shape} and type {parts[0].dtype}."
        )
    return np.concatenate(parts)
