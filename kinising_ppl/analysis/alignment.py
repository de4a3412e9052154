"""Hidden spins are identified only up to their order and their signs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from kinising_ppl.core.arviz_versions import ArviZData
from kinising_ppl.core.checks import Numbers, listing
from kinising_ppl.core.data.encoding import as_array
from kinising_ppl.core.data.layout import Spins
from kinising_ppl.core.data.recording import Selection, positions
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.results import Result
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.learning.bayes.draws import are_draws, mean_network
from kinising_ppl.learning.fitted import BinnedModel
from kinising_ppl.learning.relabelling import best_match
from kinising_ppl.learning.stages import HasNetwork
from kinising_ppl.models.continuous import ContinuousNetwork
from kinising_ppl.models.network import Network
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.soft.network import SoftSpins

_N_FREQUENCIES = 400


@dataclass(frozen=True, repr=False, eq=False)
class Alignment(Result):
    """A network with its hidden spins reordered and flipped to match a reference. Its evidence is unchanged.

    Attributes:
        network: the aligned network.
        order: spin i of the aligned network is spin `order[i]` of the original.
        signs: the factor, +1 or -1, that spin i then took.
        relative_error: the sum of squared differences of the couplings, over the reference's sum of squares. For a
            batch, it is that of the aligned networks' mean, and `order` and `signs` have the batch's axes first.

    Examples:
        >>> network = kp.KineticIsing([[0.0, 1.0], [2.0, 0.0]], n_hidden=1)
        >>> kp.align(network.replace(couplings=-network.couplings), network).apply([[1, 0.5]]).tolist()
        [[1.0, -0.5]]
    """

    network: Network
    order: torch.Tensor
    signs: torch.Tensor
    relative_error: float

    _axes: ClassVar = {"order": ("spin",), "signs": ("spin",)}

    def apply(self, values: Numbers | Spins) -> Spins:
        """Put spins or magnetizations `(..., N)` of the original network, or a list of them, in the aligned order."""
        if isinstance(values, list) and isinstance(values[0], torch.Tensor):
            return [self._apply(trial) for trial in values]
        return self._apply(values)

    def _apply(self, values: object) -> torch.Tensor:
        array = as_array(values)
        batch = tuple(self.order.shape[:-1])
        n = self.order.shape[-1]
        if array.shape[-1:] != (n,) or array.shape[: len(batch)] != batch:
            axes = f" and the batch axes {batch} first" if batch else ""
            raise InputError(f"Expected values with {n} columns{axes}, but got shape {array.shape}.")
        shape = (*batch, *[1] * (array.ndim - self.order.ndim), n)
        moved = np.take_along_axis(array, self.order.numpy().reshape(shape), axis=-1)
        return torch.from_numpy(moved * self.signs.numpy().reshape(shape))


def network_of(item: object) -> object:
    """Draws stand for their posterior mean."""
    return mean_network(item) if are_draws(item) else getattr(item, "network", item)


def _relabelled(network: Network, order: np.ndarray, signs: np.ndarray) -> Network:
    """A single network with its spins reordered and flipped."""
    changes: dict[str, object] = dict(network._parameters().relabelled(order, signs).blocks())
    if isinstance(network, SoftSpins):
        noises = {"noise": network.noise, "reading_noise": network.reading_noise}
        changes |= {name: value[order] for name, value in noises.items() if value is not None and value.ndim}
    if network.lagged_couplings is not None:
        lagged = network.lagged_couplings.detach().numpy()
        moves = (order != np.arange(network.n_spins)) | (signs < 0)
        if lagged[:, moves].any():
            raise InputError("Spins that act through lags beyond the first are seen ones, and cannot be relabelled.")
        changes["lagged_couplings"] = lagged[order] * signs[:, None, None]
    if isinstance(network, KineticIsing) and network.start_rates is not None:
        changes["start_rates"] = 0.5 + (network.start_rates.numpy()[order] - 0.5) * signs
    return network.replace(**changes)


def _seen_spectrum(network: SoftSpins, frequencies: np.ndarray) -> np.ndarray:
    seen = np.setdiff1d(np.arange(network.n_spins), network.hidden)
    return np.array([to_numpy(network.spectrum(w).resolve_conj())[np.ix_(seen, seen)] for w in frequencies])


def _by_spectra(ours: SoftSpins, theirs: SoftSpins, hidden: Selection | None) -> Alignment:
    """The integral over frequency of the squared difference of the seen spins' cross-spectra, over the reference's."""
    if hidden is not None or ours.n_spins - len(ours.hidden) != theirs.n_spins - len(theirs.hidden):
        raise InputError(
            "To compare spectra, each network must say which spins are hidden, and both need as many seen."
        )
    rates = np.abs(np.linalg.eigvals(to_numpy(theirs.drift)))
    frequencies = np.geomspace(theirs._slowest_decay() / 1000, 100 * rates.max(), _N_FREQUENCIES)
    found, target = (_seen_spectrum(one, frequencies) for one in (ours, theirs))
    difference, size = (frequencies @ (np.abs(part) ** 2).sum((1, 2)) for part in (found - target, target))
    signs = torch.ones(ours.n_spins, dtype=torch.float64)
    return Alignment(ours, torch.arange(ours.n_spins), signs, float(difference / size))


def align(
    network: Network | HasNetwork | ArviZData,
    reference: Network | HasNetwork | ArviZData,
    *,
    hidden: Selection | None = None,
) -> Alignment:
    """Match the hidden spins of a network or a fit to those of another, in about H^2 N + H^3 operations.

    Each network of a batch is matched on its own. Draws from `sample_couplings` or `to_arviz` match one another
    already, so they stand for their posterior mean: `align(truth, draws)` puts the truth in their labels.

    `hidden` gives the hidden spins' positions. By default they are a fit's, or else those of either network.

    Linear soft spins with hidden ones stay as they are, and their error is that of the seen spins' spectrum.

    Examples:
        >>> network = kp.KineticIsing.random(5, n_hidden=2, seed=0)
        >>> swapped = network.replace(couplings=network.couplings[[0, 1, 2, 4, 3]][:, [0, 1, 2, 4, 3]])
        >>> kp.align(swapped, network).order.tolist()
        [0, 1, 2, 4, 3]
    """
    ours, theirs = map(network_of, (network, reference))
    if not (isinstance(ours, Network) and isinstance(theirs, type(ours))) or theirs.batch_shape:
        raise InputError(
            "align takes networks, fits or draws of one family, and the second must have no batch axes, "
            f"but got {ours!r:.60} and {theirs!r:.60}."
        )
    if isinstance(ours, ContinuousNetwork):
        ours = ours.of(ours)  # it refuses a batch
    if isinstance(ours, SoftSpins) and isinstance(theirs, SoftSpins):
        if ours.activation != theirs.activation:
            raise InputError(
                f"Networks to align must have one activation, but have {listing((ours.activation, theirs.activation))}."
            )
        if ours.activation == "linear" and (ours.hidden or theirs.hidden or hidden is not None):
            return _by_spectra(ours, theirs, hidden)
    n = ours.n_spins
    if (n, ours.n_inputs) != (theirs.n_spins, theirs.n_inputs):
        raise InputError(f"Networks to align must have as many spins and inputs, but are {ours} and {theirs}.")
    if hidden is None:
        of_fits = [item.hidden for item in (network, reference) if isinstance(item, BinnedModel)]
        hidden = of_fits[0] if of_fits else max(ours.hidden, theirs.hidden, key=len)
    columns = np.unique(positions("hidden", hidden, n, ours.names))
    target = theirs._parameters()
    batch = ours.batch_shape
    matrices = ours._parameters().matrix
    order = np.empty((*batch, n), dtype=np.int64)
    signs = np.empty((*batch, n))
    for index in np.ndindex(batch):
        order[index], signs[index] = best_match(Parameters(matrices[index]), target, columns)
        matrices[index] = Parameters(matrices[index]).relabelled(order[index], signs[index]).matrix
    aligned = ours.replace(**Parameters(matrices).blocks()) if batch else _relabelled(ours, order, signs)
    mean = Parameters(matrices).couplings.reshape(-1, n, n).mean(0)
    error = np.square(mean - target.couplings).sum() / max(np.square(target.couplings).sum(), 1e-300)
    return Alignment(aligned, torch.from_numpy(order), torch.from_numpy(signs), float(error))
