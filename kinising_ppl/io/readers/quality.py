"""Keep the units that a spike sorter or a curator accepted. One rule serves every format that has such labels."""

import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from kinising_ppl.core.checks import listing
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import words_of
from kinising_ppl.io.options import Reading
from kinising_ppl.io.spikes import SpikeTrains

STANDARD_LABELS = frozenset({"good", "mua", "noise", "unsorted"})


def as_label(text: object) -> str:
    """A label in one spelling. A unit without one is unsorted."""
    spelled = unicodedata.normalize("NFKC", text.decode() if isinstance(text, bytes) else str(text))
    label = "_".join(words_of(spelled))
    return "unsorted" if label in ("", "nan", "none") else label


def _tally(labels: np.ndarray) -> str:
    return listing(f"{count} {label}" for label, count in sorted(Counter(labels).items()))


def keep_labelled(
    spikes: SpikeTrains, labels: Sequence[object], source: str, reading: Reading, unwanted: Sequence[str] = ("noise",)
) -> SpikeTrains:
    """The units with the labels that `labels=` names: by default, all but the `unwanted` ones."""
    own = np.array([as_label(label) for label in labels], dtype=object)
    wanted = reading.get("labels")
    if wanted is None:
        keep = ~np.isin(own, unwanted)
    elif wanted == "all":
        keep = np.ones(len(own), dtype=bool)
    else:
        wanted = [as_label(label) for label in (wanted.split(",") if isinstance(wanted, str) else wanted)]
        if strangers := set(wanted) - {*own, *STANDARD_LABELS}:
            raise InputError(f"No unit is labelled {listing(strangers)}. The labels are: {listing(np.unique(own))}.")
        keep = np.isin(own, wanted)
    if not keep.any():
        raise InputError(f"No unit is left. Pass labels= with some of: {listing(np.unique(own)) or 'none'}.")
    left_out = "" if keep.all() else f" Left out {_tally(own[~keep])}; labels= changes that."
    reading.note(f"Took the units of {source}: {_tally(own[keep])}.{left_out}")
    return spikes.only(keep)


def keep_by_columns(spikes: SpikeTrains, columns: dict[str, Sequence[object]], reading: Reading) -> SpikeTrains:
    """`keep_labelled`, by the column of a table of units that holds such labels. A curator's beats the sorter's."""
    by_name = {"".join(words_of(name)): name for name in columns}
    for candidate in ("quality", "group", "label", "kslabel", "ks2label"):
        if name := by_name.get(candidate):
            labels = {as_label(value) for value in columns[name]} - {"unsorted"}
            is_text = all(isinstance(value, str | bytes) for value in columns[name])
            if labels & STANDARD_LABELS or (labels and is_text and candidate == "quality"):
                return keep_labelled(spikes, columns[name], f"the column {name!r}", reading)
    return spikes
