"""The output folder of Kilosort or Phy."""

import re
from pathlib import Path

import numpy as np

from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import are_whole, sample_rate_of, words_of
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.containers.numpy_files import npy_variable
from kinising_ppl.io.readers.quality import keep_labelled
from kinising_ppl.io.readers.tables.text import decode_text, read_text
from kinising_ppl.io.spikes import SpikeTrains, number_labels

_CLUSTER_FILES = ("spike_clusters.npy", "spike_templates.npy")
_LABEL_FILES = ("cluster_group.tsv", "cluster_groups.csv", "cluster_info.tsv", "cluster_KSLabel.tsv")
_LABEL_COLUMNS = ("group", "kslabel", "ks_label")  # a curator's, then the sorter's own
_RATE = re.compile(r"^sample_rate\s*=\s*([0-9][0-9_]*\.?[0-9]*(?:[eE][+-]?[0-9]+)?)\s*(?:#.*)?$", re.MULTILINE)


def recognises(path: Path) -> bool:
    times = path / "spike_times.npy" if path.is_dir() else path
    return (
        times.name == "spike_times.npy"
        and times.exists()
        and any(times.with_name(name).exists() for name in _CLUSTER_FILES)
    )


def _label_columns(path: Path) -> dict[str, dict[str, str]]:
    """For each column of labels in the file, the clusters that it labels."""
    rows = [["_".join(words_of(cell)) for cell in row] for row in read_text(path, Reading({})).rows]
    start = next((i for i, row in enumerate(rows) if {"cluster_id", "id"} & set(row)), 0)
    records = [dict(zip(rows[start], row, strict=False)) for row in rows[start + 1 :] if any(row)]
    ids = [record.get("cluster_id", record.get("id", "")) for record in records]
    columns = [name for name in _LABEL_COLUMNS if name in rows[start]]
    if not columns or not all(re.fullmatch(r"\d+(_0+)?", text) for text in ids):
        raise InputError(f"{path.name} must have a header of cluster_id and group or KSLabel, and whole numbers.")
    clusters = [str(int(text.split("_")[0])) for text in ids]
    return {
        name: {cluster: record[name] for cluster, record in zip(clusters, records, strict=True) if record.get(name)}
        for name in columns
    }


def _labels(folder: Path, reading: Reading) -> dict[str, str]:
    """The labels of one source alone. Once a curator has labelled any cluster, the others are unsorted."""
    files = {name: _label_columns(folder / name) for name in _LABEL_FILES if (folder / name).is_file()}
    for column in _LABEL_COLUMNS:
        for name, columns in files.items():
            if set(columns.get(column, {}).values()) - {"unsorted"}:
                reading.note(f"Labels come from {name}.")
                return columns[column]
    return {}


def _vector(path: Path) -> np.ndarray:
    variable = npy_variable(path)
    if not variable.is_vector or variable.value.dtype.kind not in "iuf" or not are_whole(variable.value):
        raise InputError(f"{path.name} must hold one whole number for each spike.")
    return variable.value.ravel()


def read(path: Path, reading: Reading) -> SpikeTrains:
    """The clusters with the wanted labels: by default, all but noise."""
    folder = path if path.is_dir() else path.parent
    source = next(name for name in _CLUSTER_FILES if (folder / name).exists())
    times = _vector(folder / "spike_times.npy")
    clusters = _vector(folder / source)
    if len(times) != len(clusters):
        raise InputError(
            f"spike_times.npy has {len(times)} spikes, but {source} has {len(clusters)}. They are from different runs."
        )
    params = folder / "params.py"
    stated = (
        _RATE.findall(decode_text(params.read_bytes(), Reading({})).replace("\r", "\n")) if params.is_file() else []
    )
    rate = sample_rate_of(stated[-1] if stated else None, "params.py", reading)
    units, names = number_labels(clusters)
    known = _labels(folder, reading)
    labels = [known.get(name, "unsorted") for name in names]
    return keep_labelled(SpikeTrains(names, units, times, rate), labels, source, reading)
