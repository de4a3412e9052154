"""FieldTrip's spike struct. Each field has a cell for each `label`.

`timestamp` counts the hardware's ticks. Once cut into trials, `time` is in seconds from each trial's trigger, `trial`
numbers the trials from 1, and `trialtime` gives each trial's start and stop.
"""

import numpy as np

from kinising_ppl.core.checks import unique_names
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import format_ticks, stated_ticks
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.containers.variable import Variable, Variables
from kinising_ppl.io.spikes import SpikeTrains, join_trains, number_labels, number_together


def _has_trials(parent: str, variables: Variables) -> bool:
    return all(parent + field in variables for field in ("time", "trial", "trialtime"))


def recognises(variable: Variable, variables: Variables) -> bool:
    labels = variables.get(f"{variable.parent}label")
    if variable.kind != "cells" or labels is None or labels.size != variable.size:
        return False
    return variable.field == "timestamp" or (variable.field == "time" and _has_trials(variable.parent, variables))


def _ticks_of_timestamps(parent: str, variables: Variables, reading: Reading) -> float:
    if given := stated_ticks("", reading):
        return given
    factors = [variables.get(f"{parent}hdr.{field}") for field in ("Fs", "TimeStampPerSample")]
    if not all(factor and factor.size == 1 for factor in factors):
        raise InputError(
            "FieldTrip's timestamps count ticks, and the file does not give their rate. Pass sample_rate= in Hz."
        )
    ticks = float(np.prod([float(factor.value.item()) for factor in factors if factor]))
    reading.note(f"Timestamps count ticks at {ticks:g} Hz, from the header.")
    return ticks


def read(variable: Variable, variables: Variables, reading: Reading) -> SpikeTrains:
    parent = variable.parent
    units, times = join_trains(variable.value.flat)
    names = unique_names(variables[f"{parent}label"].texts())
    reading.note(f"This is FieldTrip's spike format, with {len(names)} labels.")
    if (sorting := variables.get(f"{parent}unit")) and sorting.kind == "cells":
        clusters = np.nan_to_num(join_trains(sorting.value.flat)[1])
        if len(clusters) == len(times) and len(np.unique([units, clusters], axis=1).T) > len(np.unique(units)):
            units, names = number_together([(units, names), number_labels(clusters)])
            reading.note("The field 'unit' tells several units apart under one label, so each is named label/unit.")
    if variable.field == "timestamp":
        return SpikeTrains(names, units, times, _ticks_of_timestamps(parent, variables, reading))
    ticks = format_ticks("s", "FieldTrip", reading)
    bounds = variables[f"{parent}trialtime"].value.reshape(-1, 2).astype(float) / ticks
    trials = join_trains(variables[f"{parent}trial"].value.flat)[1]
    if len(trials) != len(times) or not np.isin(trials, np.arange(1, len(bounds) + 1)).all():
        raise InputError(f"{parent}trial must give each spike one of the {len(bounds)} trials of {parent}trialtime.")
    return SpikeTrains(
        names, units, times, ticks, trials=trials.astype(np.int64) - 1, n_trials=len(bounds), trial_bounds=bounds
    )
