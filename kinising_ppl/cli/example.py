"""`kinising example`: spike trains whose truth is known, to try the other commands on."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from kinising_ppl.cli.options import Json
from kinising_ppl.cli.output import check_target, show

if TYPE_CHECKING:
    import pandas as pd

_UNITS = "abcdefgh"
_N_TICKS = 600_000  # of 1 ms
_DRIFT_PERIOD = 150  # seconds
_STAYS = (300, 100)  # ms: the hidden unit's mean times off and on
_SYNAPSES = {("a", "b"): 3.0, ("c", "g"): 2.0, ("e", "h"): 0.2}  # the gain, from 2 to 6 ms after a spike
_CELL_RATE = 3  # Hz, of the cell that is not recorded
_CELL_DELAYS = {"b": 2, "d": 9, "f": 4, "g": 12, "h": 7}  # ms
_CELL_TRANSMISSION = 0.35


def _spikes(seed: int) -> "pd.DataFrame":
    """All rates drift together. While the hidden unit is on, it multiplies the rates of the first five by six."""
    import numpy as np
    import pandas as pd

    from kinising_ppl.core.seeds import stream

    generator = stream(seed, "example")
    stays = generator.geometric(1 / np.array(_STAYS), (_N_TICKS // 100, 2)).ravel()
    is_on = np.repeat(np.arange(len(stays)) % 2, stays)[:_N_TICKS]
    drift = np.exp(0.4 * np.sin(2 * np.pi * np.arange(_N_TICKS) / 1000 / _DRIFT_PERIOD))
    cell = generator.random(_N_TICKS) < _CELL_RATE / 1000
    fired: dict[str, np.ndarray] = {}
    for number, unit in enumerate(_UNITS):
        rate = drift * (3 + 15 * is_on if number < 5 else 8)
        for (source, target), gain in _SYNAPSES.items():
            if target == unit:
                rate = rate * gain ** np.convolve(fired[source], [0, 0, 1, 1, 1, 1])[:_N_TICKS]
        if unit in _CELL_DELAYS:
            rate = rate + 1000 * _CELL_TRANSMISSION * np.roll(cell, _CELL_DELAYS[unit])
        fired[unit] = generator.random(_N_TICKS) < rate / 1000
        ticks = np.flatnonzero(fired[unit])
        fired[unit][ticks[np.diff(ticks, prepend=-_N_TICKS) <= 3]] = False  # the refractory period
    ticks, units = np.nonzero(np.column_stack(list(fired.values())))
    times = (ticks + generator.random(len(ticks))) / 1000
    return pd.DataFrame({"unit": np.array(list(_UNITS))[units], "time (s)": times.round(5)})


def example(
    out: Annotated[Path, Option(help="For the spike times: .csv.")] = Path("example.csv"),
    seed: Annotated[int, Option(help="Another gives another recording of the same network.")] = 0,
    as_json: Json = False,
) -> None:
    """Write ten minutes of eight neurons, with drift, a hidden unit, three synapses and an unrecorded cell."""
    from kinising_ppl.core.files import atomic

    check_target(out, (".csv",))
    with atomic(out) as temporary:
        _spikes(seed).to_csv(temporary, index=False)
    facts = {
        "drift": f"all rates, with a period of {_DRIFT_PERIOD} s",
        "hidden_unit": f"drives a to e; off for {_STAYS[0]} ms and on for {_STAYS[1]} ms, on average",
        "unrecorded_cell": "reaches " + ", ".join(f"{unit} after {ms} ms" for unit, ms in _CELL_DELAYS.items()),
        "synapses": ", ".join(f"{source} to {target} (gain {gain:g})" for (source, target), gain in _SYNAPSES.items()),
    }
    show(as_json, {**facts, "seed": seed, "wrote": out})
