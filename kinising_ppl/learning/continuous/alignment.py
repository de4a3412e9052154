"""Reorder and flip hidden spins. That leaves Glauber dynamics and tanh networks as they are, as it does the paper's."""

from dataclasses import replace
from typing import TypeVar

from kinising_ppl.core.data.recording import Selection
from kinising_ppl.core.errors import InputError
from kinising_ppl.learning.alignment import Alignment, align, network_of
from kinising_ppl.models.continuous import ContinuousNetwork
from kinising_ppl.models.parallel.network import KineticIsing

Kind = TypeVar("Kind", bound=ContinuousNetwork)


def both_networks(kind: type[Kind], network: object, reference: object) -> tuple[Kind, Kind]:
    """Of two networks, fits or draws."""
    ours, theirs = map(network_of, (network, reference))
    if not (isinstance(ours, kind) and isinstance(theirs, kind)):
        raise InputError(f"align takes two networks of one family, but got {ours!r:.60} and {theirs!r:.60}.")
    return ours, theirs


def by_relabelling(ours: ContinuousNetwork, theirs: ContinuousNetwork, hidden: Selection | None) -> Alignment:
    """`align`, on the couplings and the biases."""
    graphs = (
        KineticIsing(one.couplings, one.biases, None, one.names, one.n_hidden, also_hidden=one.also_hidden)
        for one in (ours, theirs)
    )
    found = align(*graphs, hidden=hidden)
    changes = {"couplings": found.network.couplings, "biases": found.network.biases}
    for name, value in ours._fields().items():
        if name not in changes and getattr(value, "ndim", 0) == 1:  # a noise for each spin
            changes[name] = value[found.order]
    return replace(found, network=ours.replace(**changes))
