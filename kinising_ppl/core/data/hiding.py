"""Take spins out of sight."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast, overload

from kinising_ppl.core.checks import Numbers
from kinising_ppl.core.data import continuous
from kinising_ppl.core.data.continuous import Data, TimedData
from kinising_ppl.core.data.layout import Spins
from kinising_ppl.core.data.masks import entries_of
from kinising_ppl.core.data.recording import Recording, Selection, positions
from kinising_ppl.core.data.trials import SpinData, as_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import by_family, extend


@overload
def hide(spins: Recording, columns: Selection) -> Recording: ...
@overload
def hide(spins: Numbers | Sequence[Numbers], columns: Selection) -> Spins: ...
@overload
def hide(spins: Data, columns: Selection, *, during: tuple[float, float] | None = None) -> Data: ...
@by_family
def hide(
    spins: SpinData | TimedData, columns: Selection, *, during: tuple[float, float] | None = None
) -> Recording | Spins | TimedData:
    """A copy of the spins with the given columns or entries set to NaN.

    Args:
        spins: `(..., time, spin)`, a list of trials, a `Recording`, `Flips` or `Traces`. Each stays what it is.
        columns: positions, names, a slice or a mask. Or a mask of entries: `(time, spin)` for every trial, or one
            shaped like the spins.
        during: for `Flips` and `Traces`, the `(start, stop)` in each trial for which the columns are unseen.

    Examples:
        >>> kp.hide([[1, -1], [-1, -1]], [1]).tolist()
        [[1.0, nan], [-1.0, nan]]
    """
    if columns is None:
        raise InputError("columns must say which spins to hide, such as range(32, 40), but got None.")
    trials = as_trials(cast(SpinData, spins), counts=None)
    chosen = entries_of(columns, trials, trials.n_columns)
    if chosen is None:
        chosen = positions("columns", columns, trials.n_columns, trials.names)
    return spins._hiding(chosen) if isinstance(spins, Recording) else trials.restore(trials.hiding(chosen).entries())


extend(hide, glauber=continuous.hide, soft=continuous.hide)
