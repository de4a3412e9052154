"""MountainSort's firings.mda: a short header, and then the channel, the sample and the unit of each spike."""

from pathlib import Path

import numpy as np

from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import sample_rate_of
from kinising_ppl.io.options import Reading
from kinising_ppl.io.spikes import SpikeTrains, number_labels

_TYPES = {-3: "<f4", -5: "<i4", -7: "<f8", -8: "<u4"}


def recognises(path: Path) -> bool:
    return path.suffix.lower() == ".mda"


def read(path: Path, reading: Reading) -> SpikeTrains:
    with path.open("rb") as file:
        code, _, n_axes = np.fromfile(file, "<i4", 3).tolist()
        shape = np.fromfile(file, "<i4" if n_axes > 0 else "<i8", 2).tolist()  # a negative count marks 64-bit sizes
        if code not in _TYPES or abs(n_axes) != 2 or shape[0] < 3 or "firings" not in path.name.lower():
            raise InputError(f"{path.name} is no table of firings. Pass MountainSort's firings.mda.")
        spikes = np.fromfile(file, _TYPES[code]).reshape(shape[::-1])
    units, names = number_labels(spikes[:, 2])
    return SpikeTrains(names, units, spikes[:, 1], sample_rate_of(None, "part of the file", reading))
