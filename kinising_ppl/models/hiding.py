"""Take spins out of sight."""

from dataclasses import replace
from typing import Any

from kinising_ppl.core.errors import InputError
from kinising_ppl.core.recording import Recording, positions
from kinising_ppl.core.trials import as_trials


def hide(spins: Any, columns: Any) -> Any:
    """A copy of the spins with the given columns set to NaN.

    Args:
        spins: `(..., time, spin)`, a list of trials, or a `Recording`, which stays one.
        columns: positions, names, a slice or a mask.

    Examples:
        >>> kp.hide([[1, -1], [-1, -1]], [1]).tolist()
        [[1.0, nan], [-1.0, nan]]
    """
    if columns is None:
        raise InputError("columns must say which spins to hide, such as range(32, 40), but got None.")
    trials = as_trials(spins)
    values = trials.values.copy()
    values[:, positions("columns", columns, values.shape[1], trials.names)] = 0
    hidden = replace(trials, values=values)
    if isinstance(spins, Recording):
        return Recording(hidden, times=spins.row_times, bin_width=spins.bin_width, notes=spins.notes)
    return hidden.spins()
