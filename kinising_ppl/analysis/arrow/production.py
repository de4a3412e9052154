"""`entropy_production`: of a network, a fit or draws."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from kinising_ppl.analysis.arrow.heat import N_RUNS, Heat, heat_of, is_exact
from kinising_ppl.analysis.edges.table import edges_of
from kinising_ppl.analysis.edges.unshrunk import under_a_weak_prior
from kinising_ppl.core.arviz_versions import ArviZData, groups_of
from kinising_ppl.core.checks import listing
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.families import SPIKING
from kinising_ppl.core.results import Result
from kinising_ppl.core.seeds import child_seed, resolve_seed, stream
from kinising_ppl.core.threads import single_threaded_blas, thread_map
from kinising_ppl.learning.bayes.draws import are_draws, networks_of
from kinising_ppl.learning.fitted import FittedModel
from kinising_ppl.learning.laplace import gaussian_at
from kinising_ppl.models.network import Network

_SIMULATED_ENTRIES = 4e6
_FEWEST_ROWS = 500
_N_NETWORKS = 48  # that stand for the uncertainty of the couplings
_SHORTER_FOR_A_DRAW = 8


@dataclass(frozen=True, repr=False, eq=False)
class EntropyProduction(Result):
    """The outcome of `entropy_production`, in nats a step or a unit of time.

    Attributes:
        rate: of the whole network. An estimate for a network that is nearly reversible may be below zero.
        standard_error: from the couplings and any simulation; 0 for a small network that is known.
        by_spin: the heat that each spin gives off. These sum to the rate, and some may be negative.
        method: `"exact"` or `"simulated"`, for each network.
        seed: the one used.

    Examples:
        >>> abs(kp.entropy_production(kp.KineticIsing([[0.0, 1.0], [1.0, 0.0]])).rate) < 1e-12  # symmetric
        True
    """

    rate: float
    standard_error: float
    by_spin: torch.Tensor
    method: str
    seed: int

    _axes: ClassVar = {"by_spin": ("spin",)}


def obstacles(model: Network | FittedModel) -> list[str]:
    """What keeps a model from being a Markov chain with a stationary state."""
    network = model.network if isinstance(model, FittedModel) else model
    found = {
        "counts or hidden cells": network.family == SPIKING,
        "history": network.lagged_couplings is not None,
        "inputs": network.n_inputs > 0,
        "drift": isinstance(model, FittedModel) and model.drift_basis is not None,
        "couplings that vary": isinstance(model, FittedModel) and model.modulation_basis is not None,
    }
    return [name for name, is_there in found.items() if is_there]


def _refuse(found: list[str]) -> None:
    if found:
        raise InputError(
            f"Entropy production is that of a steady network with one lag, but this one has {listing(found)}. Fit a "
            "steady stretch with drift=False and without those. kp.irreversibility does take history and drift."
        )


def _heats(networks: list[Network], n_rows: int, seed: int) -> np.ndarray:
    """`(network, spin)`."""

    def of(number: int) -> np.ndarray:
        return heat_of(networks[number], n_rows, child_seed(seed, "a draw's heat", number)).by_spin

    with single_threaded_blas():
        return np.array(list(thread_map(of, range(len(networks)))))


def has_a_loose_hidden_spin(result: FittedModel) -> bool:
    """Whether the data fixes none of the couplings that leave some hidden spin."""
    return bool(result.hidden) and not result.answer(edges_of).is_identified[:, list(result.hidden)].any(0).all()


def lacks_hidden_spins(result: FittedModel) -> bool:
    """Whether the fit leaves an unseen drive."""
    return result.answer(edges_of).drive.rank > 0


def _of_a_fit(result: FittedModel, n_rows: int, seed: int) -> Heat:
    """The prior would shrink the rate, and noise in the couplings adds to it. So the fit is repeated under a weak
    prior, and what as much noise again would add is taken off.
    """
    if lacks_hidden_spins(result):
        raise InputError(
            "Something that the fit lacks drives its spins together, so its entropy production is not the network's. "
            "Fit more hidden spins, or use kp.irreversibility, which measures the arrow of time in the seen spins."
        )
    weak, mode, path = under_a_weak_prior(result.optimum())
    likelihood = weak.likelihood
    gaussian = gaussian_at(weak, mode, path)
    if has_a_loose_hidden_spin(result):
        warn("The data does not fix what some hidden spin does, so the entropy production is a guess. Lower n_hidden.")
    deviations = gaussian.deviations(_N_NETWORKS // 2, stream(seed, "entropy production"))
    networks = [likelihood.network(each) for each in np.concatenate([mode + deviations, mode - deviations])]
    at_the_mode = heat_of(likelihood.network(mode), n_rows, seed)
    drawn = _heats(networks, max(n_rows // _SHORTER_FOR_A_DRAW, _FEWEST_ROWS), seed)
    error = np.hypot(drawn.sum(1).std(ddof=1), 2 * at_the_mode.error)
    return Heat(2 * at_the_mode.by_spin - drawn.mean(0), float(error))


def entropy_production(network_or_fit: Network | FittedModel | ArviZData, seed: int | None = None) -> EntropyProduction:
    """How far the whole network, hidden spins included, is from equilibrium in its stationary state.

    It is exact for up to ten binary spins and for linear soft spins. Otherwise it is simulated, in some seconds. A
    fit's rate is only as good as its number of hidden spins: one that leaves an `unseen_drive` is refused.

    Args:
        network_or_fit: of any family, without history, inputs or drift. For a fit, which costs as much as its `edges`,
            the error counts that of the couplings. Draws give their posterior mean and standard deviation.
        seed: fresh by default.

    Examples:
        >>> round(kp.entropy_production(kp.KineticIsing([[0.0, 1.0], [-1.0, 0.0]])).rate, 4)  # 4 tanh 1
        3.0464
    """
    seed = resolve_seed(seed)
    draws: list[Network] = list(networks_of(network_or_fit, 2 * _N_NETWORKS)) if are_draws(network_or_fit) else []
    model = draws[0] if draws else network_or_fit
    network = model.network if isinstance(model, FittedModel) else model
    if not isinstance(network, Network) or network.batch_shape:
        raise InputError(f"Expected one network, a fit or draws, but got {network!r:.80}.")
    has_drawn_drift = "drift_weights" in (groups_of(network_or_fit) or {}).get("posterior", ())
    _refuse(["drift"] if has_drawn_drift else obstacles(model))
    n_rows = max(int(_SIMULATED_ENTRIES / N_RUNS / network.n_spins), _FEWEST_ROWS)
    if draws:
        drawn = _heats(draws, max(n_rows // _SHORTER_FOR_A_DRAW, _FEWEST_ROWS), seed)
        heat = Heat(drawn.mean(0), float(drawn.sum(1).std(ddof=1)))
    else:
        heat = _of_a_fit(model, n_rows, seed) if isinstance(model, FittedModel) else heat_of(network, n_rows, seed)
    method = "exact" if is_exact(network) else "simulated"
    return EntropyProduction(float(heat.by_spin.sum()), heat.error, torch.from_numpy(heat.by_spin), method, seed)
