"""The output folder of Kilosort or Phy."""

import re
from pathlib import Path

import numpy as np

from kinising_ppl.core.checks import listing, positive_number
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import are_whole, words_of
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.containers import load_numpy
from kinising_ppl.io.readers.text import decode_text, read_text
from kinising_ppl.io.spikes import SpikeTrains, number_labels

# From the sorter's own labels to a person's, which win.
_LABEL_FILES = ("cluster_KSLabel.tsv", "cluster_info.tsv", "cluster_groups.csv", "cluster_group.tsv")
_RATE = re.compile(r"^sample_rate\s*=\s*([0-9][0-9_]*\.?[0-9]*(?:[eE][+-]?[0-9]+)?)\s*(?:#.*)?$", re.MULTILINE)


def _sample_rate(folder: Path, reading: Reading) -> float:
    params = folder / "params.py"
    stated = _RATE.findall(decode_text(params.read_bytes(), Reading({}))) if params.is_file() else []
    given = reading.get("sample_rate")
    if given is None and not stated:
        raise InputError(
            f"Times count samples, and no params.py in {folder.name} gives the rate as a number. "
            "Pass sample_rate= in Hz."
        )
    rate = positive_number("sample_rate", stated[-1] if given is None else given)
    conflict = bool(stated) and float(stated[-1]) != rate
    source = (
        "from params.py"
        if given is None
        else f"as given, though params.py says {stated[-1]}"
        if conflict
        else "as given"
    )
    reading.note(f"Times count samples at {rate:g} Hz, {source}.", loud=conflict)
    return rate


def _labels(folder: Path, reading: Reading) -> dict[str, str]:
    labels: dict[str, str] = {}
    for path in filter(Path.is_file, (folder / name for name in _LABEL_FILES)):
        rows = [["_".join(words_of(cell)) for cell in row] for row in read_text(path, Reading({})).rows]
        start = next((i for i, row in enumerate(rows) if {"cluster_id", "id"} & set(row)), 0)
        header = rows[start]
        rows = [row for row in rows[start + 1 :] if any(row)]
        key = next((header.index(name) for name in ("cluster_id", "id") if name in header), None)
        columns = [header.index(name) for name in ("kslabel", "ks_label", "group") if name in header]
        if key is None or not columns or not all(re.fullmatch(r"\d+(_0+)?", "".join(r[key : key + 1])) for r in rows):
            raise InputError(f"{path.name} must have a header of cluster_id and group or KSLabel, and whole numbers.")
        labels |= {str(int(row[key].split("_")[0])): row[i] for i in columns for row in rows if any(row[i : i + 1])}
        reading.note(f"Labels come from {path.name}.")
    return labels


def _vector(path: Path) -> np.ndarray:
    array = load_numpy(path)
    if (
        not isinstance(array, np.ndarray)
        or array.dtype.kind not in "iuf"
        or array.size != max(array.shape, default=0)
        or not are_whole(array)
    ):
        raise InputError(f"{path.name} must hold one whole number for each spike.")
    return array.ravel()


def read_folder(folder: Path, reading: Reading) -> SpikeTrains:
    """The clusters with the wanted labels: by default, all but noise."""
    source = next((name for name in ("spike_clusters.npy", "spike_templates.npy") if (folder / name).is_file()), None)
    if source is None or not (folder / "spike_times.npy").is_file():
        raise InputError(f"{folder} is no Kilosort or Phy folder: it needs spike_times.npy and spike_clusters.npy.")
    times = _vector(folder / "spike_times.npy")
    clusters = _vector(folder / source)
    rate = _sample_rate(folder, reading)
    if len(times) != len(clusters):
        raise InputError(
            f"spike_times.npy has {len(times)} spikes, but {source} has {len(clusters)}. They are from different runs."
        )
    units, names = number_labels(clusters)
    known = _labels(folder, reading)
    wanted = reading.get("labels")
    labels = np.array([known.get(name, "unsorted") for name in names])
    if wanted is None:
        keep = labels != "noise"
    else:
        wanted = ["_".join(words_of(label)) for label in (wanted.split(",") if isinstance(wanted, str) else wanted)]
        if strangers := set(wanted) - {*labels, "good", "mua", "noise", "unsorted"}:
            raise InputError(
                f"No cluster is labelled {listing(strangers)}. The labels are: {listing(np.unique(labels))}."
            )
        keep = np.isin(labels, wanted)
    if not keep.any():
        raise InputError(f"No cluster is left. Pass labels= with some of: {listing(np.unique(labels)) or 'none'}.")
    taken, dropped = (
        listing(f"{n} {label}" for label, n in zip(*np.unique(labels[side], return_counts=True), strict=True))
        for side in (keep, ~keep)
    )
    reading.note(
        f"Took the clusters of {source}: {taken}." + (f" Left out {dropped}; labels= changes that." if dropped else "")
    )
    kept = keep[units]
    return SpikeTrains(tuple(np.array(names)[keep].tolist()), (np.cumsum(keep) - 1)[units[kept]], times[kept], rate)
