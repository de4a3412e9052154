"""What a column's name says about its role."""

from kinising_ppl.io.clock import UNIT_OF_WORD, words_of

_FILLERS = {
    "id",
    "ids",
    "no",
    "nr",
    "num",
    "number",
    "index",
    "idx",
    "name",
    "label",
    "spike",
    "spikes",
    "in",
    "of",
    "event",
}
_ROLE_OF_WORD = {
    **dict.fromkeys(
        [
            "time",
            "times",
            "t",
            "timestamp",
            "timestamps",
            "date",
            "datetime",
            "spiketime",
            "spiketimes",
            "zeit",
            "temps",
            "tiempo",
        ],
        "time",
    ),
    **dict.fromkeys(["step", "steps", "bin", "frame", "row"], "step"),
    **dict.fromkeys(["trial", "trials", "repeat", "repetition", "sweep", "epoch"], "trial"),
    **dict.fromkeys(
        ["unit", "units", "neuron", "neurons", "cell", "cells", "cluster", "clusters", "sender", "senders", "gid"],
        "unit",
    ),
    **dict.fromkeys(["channel", "electrode"], "channel"),
}


def role_of(name: str) -> str | None:
    """One of "time", "step", "trial", "unit", "channel" and "index", or None. "unit 3" is a name, not a role."""
    words = words_of(name)
    if name == "" or words in (["index"], ["idx"], ["unnamed", "0"]):
        return "index"
    if words in (["id"], ["name"], ["label"]):
        return "channel"
    words = [word for word in words if word not in _FILLERS]
    roles = {_ROLE_OF_WORD.get(word, "time unit" if word in UNIT_OF_WORD else None) for word in words}
    if roles and roles <= {"time", "time unit", "step"} and roles != {"step"}:
        return "time"
    return roles.pop() if len(roles) == 1 else None
