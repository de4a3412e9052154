"""SONATA's spike files: `spikes/<population>/` with `timestamps` and `node_ids`.

Times are in milliseconds unless they say otherwise. The first version had a single population, directly under
`spikes/`, and called the ids `gids`.
"""

import numpy as np

from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import TICKS_IN_A_SECOND, UNIT_OF_WORD, format_ticks
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.containers.variable import Variable, Variables
from kinising_ppl.io.spikes import SpikeTrains, number_labels, side_by_side


def _ids(variable: Variable, variables: Variables) -> Variable | None:
    return variables.get(f"{variable.parent}node_ids") or variables.get(f"{variable.parent}gids")


def recognises(variable: Variable, variables: Variables) -> bool:
    return (
        variable.name.startswith("spikes/") and variable.field == "timestamps" and _ids(variable, variables) is not None
    )


def _population(times: Variable, variables: Variables, reading: Reading) -> SpikeTrains:
    ids = _ids(times, variables)
    unit = UNIT_OF_WORD.get((times.unit or "ms").lower())
    if ids is None or ids.size != times.size or unit not in TICKS_IN_A_SECOND:
        raise InputError(f"{times.name} needs a node for each spike, and a unit of time such as 'ms'.")
    units, names = number_labels(np.ravel(ids.value))
    return SpikeTrains(names, units, np.ravel(times.value), format_ticks(unit, "the SONATA file", reading))


def read(variable: Variable, variables: Variables, reading: Reading) -> SpikeTrains:
    """The population of that variable if it was named, and otherwise all of them."""
    chosen = [variable]
    if reading.get("variable") in (None, "spikes"):
        chosen = [other for other in variables.values() if recognises(other, variables)]
    populations = {times.parent.split("/")[-2]: _population(times, variables, reading) for times in chosen}
    reading.note(
        f"This is SONATA, with the populations {', '.join(populations)}. A node that never fired does not show."
    )
    return side_by_side(populations)
