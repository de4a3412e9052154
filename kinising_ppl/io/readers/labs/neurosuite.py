"""Neurosuite's files, a pair for each shank: `NAME.res.N` with spike times in samples, and `NAME.clu.N` with clusters.

The first line of a `.clu` file is the number of clusters. Cluster 0 is artefact, and cluster 1 is unsorted activity.
`NAME.xml` gives the sampling rate.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import listing
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import sample_rate_of
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.quality import keep_labelled
from kinising_ppl.io.spikes import SpikeTrains, in_natural_order, number_labels, side_by_side

_NAME = re.compile(r"(?P<base>.+?)(?P<before>\.\d+)?\.(?:res|clu)(?P<after>\.\d+)?")
_RATE = re.compile(r"<acquisitionSystem>.*?<samplingRate>\s*([\d.eE+]+)\s*</samplingRate>", re.DOTALL)
_LABEL_OF_CLUSTER = {"0": "noise", "1": "mua"}


def _partner(path: Path, kind: str) -> Path:
    name = _NAME.fullmatch(path.name)
    assert name is not None
    return path.with_name(f"{name['base']}{name['before'] or ''}.{kind}{name['after'] or ''}")


def _shanks(folder: Path) -> dict[Path, re.Match[str]]:
    """Each file of times, with the parts of its name."""
    files = (folder / name for name in in_natural_order([file.name for file in folder.glob("*.res*")]))
    return {file: name for file in files if (name := _NAME.fullmatch(file.name))}


def recognises(path: Path) -> bool:
    if path.is_dir():
        return any(_partner(file, "clu").exists() for file in _shanks(path))
    return bool(_NAME.fullmatch(path.name)) and _partner(path, "res").exists() and _partner(path, "clu").exists()


def _whole_numbers(path: Path) -> np.ndarray:
    if not path.is_file():
        raise InputError(
            f"{path.name} is missing, so the spikes of its shank have no units. Pass the other shanks one by one."
        )
    try:
        return pd.read_csv(path, header=None, dtype=np.int64).to_numpy().reshape(-1, 1)[:, 0]
    except pd.errors.EmptyDataError:
        return np.zeros(0, dtype=np.int64)
    except ValueError:
        raise InputError(f"{path.name} must hold one whole number on each line.") from None


def _shank(file: Path, rate: float) -> SpikeTrains:
    times = _whole_numbers(file)
    clusters = _whole_numbers(_partner(file, "clu"))[1:]
    if len(times) != len(clusters):
        raise InputError(
            f"{file.name} has {len(times)} spikes, but {_partner(file, 'clu').name} has {len(clusters)} after its "
            "first line, which counts the clusters."
        )
    units, names = number_labels(clusters)
    return SpikeTrains(names, units, times, rate)


def read(path: Path, reading: Reading) -> SpikeTrains:
    """One shank if a file is named, and all of them for a folder."""
    folder = path if path.is_dir() else path.parent
    shanks = _shanks(folder)
    if not path.is_dir():
        own = _partner(path, "res")
        if sum(name["base"] == shanks[own]["base"] for name in shanks.values()) > 1:
            reading.note("Other shanks lie beside this one. Pass the folder to read them all.")
        shanks = {own: shanks[own]}
    bases = {name["base"] for name in shanks.values()}
    if len(bases) > 1:
        raise InputError(
            f"{folder} holds several recordings: {listing(sorted(bases))}. Keep each in a folder of its own."
        )
    parameters = folder / f"{bases.pop()}.xml"
    stated = _RATE.search(parameters.read_text(errors="replace")) if parameters.is_file() else None
    rate = sample_rate_of(stated[1] if stated else None, parameters.name, reading)
    spikes = side_by_side(
        {(name["before"] or name["after"] or ".")[1:]: _shank(file, rate) for file, name in shanks.items()}
    )
    labels = [_LABEL_OF_CLUSTER.get(name.split("/")[-1], "good") for name in spikes.names]
    source = listing(_partner(file, "clu").name for file in shanks)
    return keep_labelled(spikes, labels, source, reading, unwanted=("noise", "mua"))
