"""Take spins out of sight."""

from collections.abc import Sequence
from typing import overload

from kinising_ppl.core.checks import Numbers
from kinising_ppl.core.data.layout import Spins
from kinising_ppl.core.data.recording import Recording, Selection, positions
from kinising_ppl.core.data.trials import SpinData, as_trials
from kinising_ppl.core.errors import InputError


@overload
def hide(spins: Recording, columns: Selection) -> Recording: ...
@overload
def hide(spins: Numbers | Sequence[Numbers], columns: Selection) -> Spins: ...
def hide(spins: SpinData, columns: Selection) -> Recording | Spins:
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
    chosen = positions("columns", columns, trials.n_columns, trials.names)
    return spins._hiding(chosen) if isinstance(spins, Recording) else trials.hiding(chosen).spins()
