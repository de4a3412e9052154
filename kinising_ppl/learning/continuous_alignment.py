"""`align` in continuous time. Relabelling hidden spins leaves Glauber dynamics and tanh networks as they are."""

from dataclasses import replace

import numpy as np
import torch

from kinising_ppl.core.checks import listing
from kinising_ppl.core.data.recording import Selection
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.learning import alignment
from kinising_ppl.learning.alignment import Alignment, network_of
from kinising_ppl.models.continuous import ContinuousNetwork
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.soft.network import SoftSpins

_N_FREQUENCIES = 400


def _by_relabelling(ours: ContinuousNetwork, theirs: ContinuousNetwork, hidden: Selection | None) -> Alignment:
    """`align`, on the couplings, the biases and the input weights."""
    graphs = (
        KineticIsing(one.couplings, one.biases, one.input_weights, one.names, one.n_hidden, also_hidden=one.also_hidden)
        for one in (ours, theirs)
    )
    found = alignment.align(*graphs, hidden=hidden)
    changes = {name: getattr(found.network, name) for name in ("couplings", "biases", "input_weights")}
    for name, value in ours._fields().items():
        if name not in changes and getattr(value, "ndim", 0) == 1:  # a noise for each spin
            changes[name] = value[found.order]
    return replace(found, network=ours.replace(**changes))


def _seen_spectrum(network: SoftSpins, frequencies: np.ndarray) -> np.ndarray:
    seen = np.setdiff1d(np.arange(network.n_spins), network.hidden)
    return np.array([to_numpy(network.spectrum(w).resolve_conj())[np.ix_(seen, seen)] for w in frequencies])


def align(network: object, reference: object, *, hidden: Selection | None = None) -> Alignment:
    """Relabel a network. Linear ones with hidden spins stay as they are, and their error is that of the spectrum.

    That error is the integral over frequency of the squared difference of the seen spins' cross-spectra, over the same
    for the reference alone. The two may then differ in their number of hidden spins.
    """
    ours, theirs = map(network_of, (network, reference))
    if not (isinstance(ours, ContinuousNetwork) and isinstance(theirs, type(ours))):
        raise InputError(f"align takes two networks of one family, but got {ours!r:.60} and {theirs!r:.60}.")
    ours, theirs = ours.of(ours), theirs.of(theirs)  # no batch
    if not (isinstance(ours, SoftSpins) and isinstance(theirs, SoftSpins)):
        return _by_relabelling(ours, theirs, hidden)
    if ours.activation != theirs.activation:
        raise InputError(
            f"Networks to align must have one activation, but have {listing((ours.activation, theirs.activation))}."
        )
    if ours.activation == "tanh" or not (ours.hidden or theirs.hidden or hidden is not None):
        return _by_relabelling(ours, theirs, hidden)
    if hidden is not None or ours.n_spins - len(ours.hidden) != theirs.n_spins - len(theirs.hidden):
        raise InputError(
            "To compare spectra, each network must say which spins are hidden, and both need as many seen."
        )
    rates = np.abs(np.linalg.eigvals(to_numpy(theirs.drift)))
    frequencies = np.geomspace(theirs._slowest_decay() / 1000, 100 * rates.max(), _N_FREQUENCIES)
    own, target = (_seen_spectrum(one, frequencies) for one in (ours, theirs))
    difference, size = (frequencies @ (np.abs(part) ** 2).sum((1, 2)) for part in (own - target, target))
    signs = torch.ones(ours.n_spins, dtype=torch.float64)
    return Alignment(ours, torch.arange(ours.n_spins), signs, float(difference / size))
