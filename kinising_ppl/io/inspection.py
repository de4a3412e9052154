"""A first look at a recording."""

from __future__ import annotations

import numpy as np
import pandas as pd

from kinising_ppl.core.data.quality import MANY_MERGED, count_units
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import SpinData
from kinising_ppl.core.families import by_family
from kinising_ppl.io.spike_faults import sorting_flags, units_with_strays


@by_family
def inspect_recording(recording: SpinData) -> pd.DataFrame:
    """One row for each unit: its `active` bins, their `share` of the seen ones, its `gaps`, and `flags` in words.

    `rate` is in Hz, if the bin width is known. It counts every spike, and a flag says where spins would lose many.
    Where spike times were kept, the flags include stray ones, spikes counted twice, and a neuron sorted twice.

    Examples:
        >>> kp.inspect_recording([[1, 1, 0], [0, 0, 0]])["flags"].tolist()
        ['', 'duplicate of 0', 'silent']
    """
    recording = Recording(recording)
    counts = count_units(recording._as_stored())
    n_spikes = recording.n_spikes
    flags = [
        {
            "never seen": up + down == 0,
            "silent": up == 0 and down > 0,
            "always active": down == 0 and up > 0,
            f"duplicate of {counts.names[original]}": original >= 0,
            "has gaps": gaps > 0 and up + down > 0,
            f"its bins merge {1 - up / max(spikes, 1):.0%} of its spikes: fit with emission='poisson'": (
                spikes - up > MANY_MERGED * spikes
            ),
        }
        for up, down, gaps, original, spikes in zip(*counts[1:], n_spikes, strict=True)
    ]
    for unit in units_with_strays(recording):
        flags[unit]["has a stray spike time, far from all others"] = True
    for unit, words in enumerate(sorting_flags(recording, counts.names)):
        flags[unit] |= dict.fromkeys(words, True)
    table = pd.DataFrame(
        {"active": counts.up, "share": counts.up / np.maximum(counts.up + counts.down, 1)},
        pd.Index(counts.names, name="unit"),
    )
    if width := recording.bin_width:
        table["rate"] = n_spikes / np.maximum(counts.up + counts.down, 1) / width
    return table.assign(
        gaps=counts.gaps, flags=[", ".join(word for word, raised in unit.items() if raised) for unit in flags]
    )
