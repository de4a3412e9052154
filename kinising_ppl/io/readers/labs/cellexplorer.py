"""The `spikes` struct of CellExplorer and buzcode: cells of `times` in seconds, and a `UID` for each unit."""

from kinising_ppl.core.checks import unique_names
from kinising_ppl.io.clock import format_ticks
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.containers.variable import Variable, Variables
from kinising_ppl.io.spikes import SpikeTrains, join_trains


def _ids(variable: Variable, variables: Variables) -> Variable | None:
    fields = (variables.get(variable.parent + field) for field in ("UID", "cluID"))
    return next((field for field in fields if field and field.size == variable.size), None)


def recognises(variable: Variable, variables: Variables) -> bool:
    return variable.field == "times" and variable.kind == "cells" and _ids(variable, variables) is not None


def read(variable: Variable, variables: Variables, reading: Reading) -> SpikeTrains:
    ids = _ids(variable, variables)
    assert ids is not None
    names = ids.texts()
    are_distinct = len(set(names)) == len(names)  # cluster numbers start again on each shank
    reading.note(
        f"This is CellExplorer's format: {len(names)} units, named by {ids.field if are_distinct else 'position'}."
    )
    units, times = join_trains(variable.value.flat)
    ticks = format_ticks("s", "CellExplorer", reading)
    return SpikeTrains(unique_names(names if are_distinct else range(len(names))), units, times, ticks)
