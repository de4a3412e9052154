"""What the name of a column or an array says about its role."""

from kinising_ppl.io.clock import UNIT_OF_WORD, words_of

_FILLERS = {"id", "ids", "no", "nr", "num", "number", "index", "idx", "name", "label", "in", "of"}
_FILLERS |= {"spike", "spikes", "spk", "event", "events"}
_WORDS_OF_ROLE = {
    "time": "time times t ts timestamp timestamps stamps date datetime spiketime spiketimes zeit temps tiempo",
    "step": "step steps bin frame row",
    "trial": "trial trials repeat repetition sweep epoch",
    "session": "session sessions run block day recording",
    "subject": "subject participant person animal mouse rat",
    "unit": "unit units neuron neurons cell cells cluster clusters clu sender senders gid gids node nodes nrn "
    "neurone neurona zelle einheit cellule unité célula unidad",
    "channel": "channel channels ch chan electrode electrodes tetrode shank probe population",
    "quality": "quality kslabel",
}
_ROLE_OF_WORD = {word: role for role, words in _WORDS_OF_ROLE.items() for word in words.split()}
_ROLE_OF_NAME = {
    **dict.fromkeys(["", "index", "idx", "unnamed 0"], "index"),
    **dict.fromkeys(["id", "ids", "i", "indices", "name", "names", "label", "labels", "spike id", "spike ids"], "id"),
    **dict.fromkeys(
        ["spike", "spikes", "fired", "spiked", "active", "count", "counts", "spike count", "n spikes"], "count"
    ),
    "ks label": "quality",
}
_MEASURES = {"amplitude", "amplitudes", "amp", "amps", "width", "peak", "trough", "energy", "voltage"}
_MEASURES |= {"depth", "depths", "waveform", "snr", "isi", "size"}


def role_of(name: str) -> str | None:
    """The role, or None. "unit 3" is a name, not a role.

    Besides the keys of `_WORDS_OF_ROLE`, there are: "index", which numbers rows; "id", a label of anything; "count",
    the spikes in a bin; and "measure", something measured on each spike.
    """
    words = words_of(name)
    if name and not words:
        return None
    if " ".join(words) in _ROLE_OF_NAME:
        return _ROLE_OF_NAME[" ".join(words)]
    if _MEASURES.intersection(words):
        return "measure"
    words = [word for word in words if word not in _FILLERS]
    roles = {_ROLE_OF_WORD.get(word, "time unit" if word in UNIT_OF_WORD else None) for word in words}
    if roles and roles <= {"time", "time unit", "step"} and roles != {"step"}:
        return "time"
    return roles.pop() if len(roles) == 1 else None
