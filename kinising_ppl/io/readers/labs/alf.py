"""The ALF files of the International Brain Laboratory: `spikes.times.npy` in seconds, and `spikes.clusters.npy`.

A name may have a namespace before it and an identifier after it, as in `_ibl_spikes.times.<uuid>.npy`.
"""

import re
from pathlib import Path

from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import format_ticks
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.containers.numpy_files import npy_variable
from kinising_ppl.io.spikes import SpikeTrains, number_labels

_NAME = re.compile(r"(?P<namespace>_\w+_)?spikes\.(?P<attribute>times|clusters)(\.[\w-]+)*\.npy")


def _files(path: Path, attribute: str) -> list[Path]:
    """Those of the latest revision that has any, or those beside the file and in its namespace."""
    for revision in sorted(path.glob("#*#"), reverse=True) if path.is_dir() else ():
        if revised := _files(revision, attribute):
            return revised
    own = _NAME.fullmatch(path.name)
    folder = path if path.is_dir() else path.parent
    found = {file: _NAME.fullmatch(file.name) for file in sorted(folder.glob("*spikes.*.npy"))}
    files = [
        file
        for file, name in found.items()
        if name and name["attribute"] == attribute and (own is None or name["namespace"] == own["namespace"])
    ]
    return [path] if path in files else files


def recognises(path: Path) -> bool:
    return bool((path.is_dir() or _NAME.fullmatch(path.name)) and _files(path, "times") and _files(path, "clusters"))


def read(path: Path, reading: Reading) -> SpikeTrains:
    files = _files(path, "times") + _files(path, "clusters")
    if len(files) > 2:
        raise InputError(
            f"There are several sortings here: {', '.join(file.name for file in files)}. Keep one in a folder."
        )
    times, clusters = (npy_variable(file).value.ravel() for file in files)
    if len(times) != len(clusters):
        raise InputError(f"{files[0].name} has {len(times)} spikes, but {files[1].name} has {len(clusters)}.")
    if revised := sorted({file.parent.name for file in files if path.is_dir() and file.parent != path}):
        reading.note(f"Took the revision {', '.join(revised)}. Name a file to read another.", loud=True)
    units, names = number_labels(clusters)
    reading.note(f"This is ALF: {files[1].name} gives the unit of each spike. All {len(names)} clusters are kept.")
    return SpikeTrains(names, units, times, format_ticks("s", "ALF", reading))
