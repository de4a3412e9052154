"""A first look at a recording."""

from __future__ import annotations

import numpy as np
import pandas as pd

from kinising_ppl.core.data.quality import count_units
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import SpinData, as_trials
from kinising_ppl.core.families import by_family
from kinising_ppl.io.spike_faults import sorting_flags, units_with_strays


@by_family
def inspect_recording(recording: SpinData) -> pd.DataFrame:
    """One row for each unit: its `active` bins, their `share` of the seen ones, its `gaps`, and `flags` in words.

    `rate` is in Hz, if the bin width is known. It counts every spike time that was kept, and otherwise active bins.
    Where spike times were kept, the flags include stray ones, spikes counted twice, and a neuron sorted twice.

    Examples:
        >>> kp.inspect_recording([[1, 1, 0], [0, 0, 0]])["flags"].tolist()
        ['', 'duplicate of 0', 'silent']
    """
    counts = count_units(as_trials(recording))
    flags = [
        {
            "never seen": up + down == 0,
            "silent": up == 0 and down > 0,
            "always active": down == 0 and up > 0,
            f"duplicate of {counts.names[original]}": original >= 0,
            "has gaps": gaps > 0 and up + down > 0,
        }
        for up, down, gaps, original in zip(*counts[1:], strict=True)
    ]
    if isinstance(recording, Recording):
        for unit in units_with_strays(recording):
            flags[unit]["has a stray spike time, far from all others"] = True
        for unit, words in enumerate(sorting_flags(recording, counts.names)):
            flags[unit] |= dict.fromkeys(words, True)
    table = pd.DataFrame(
        {"active": counts.up, "share": counts.up / np.maximum(counts.up + counts.down, 1)},
        pd.Index(counts.names, name="unit"),
    )
    if width := getattr(recording, "bin_width", None):
        units = getattr(recording, "spike_units", None)
        n_spikes = counts.up if units is None else np.bincount(units, minlength=len(table))
        table["rate"] = n_spikes / np.maximum(counts.up + counts.down, 1) / width
    return table.assign(
        gaps=counts.gaps, flags=[", ".join(word for word, raised in unit.items() if raised) for unit in flags]
    )
