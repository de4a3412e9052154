"""The chance of each entry given all earlier rows, by the engine that suits the network."""

import numpy as np

from kinising_ppl.core.checks import one_of, whole_number
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.seeds import stream
from kinising_ppl.inference.engines import engine_named, exact_is_cheap
from kinising_ppl.inference.parallel.bootstrap import filter_ahead
from kinising_ppl.inference.parallel.exact.prediction import log_predictions
from kinising_ppl.inference.spiking.api import expected_events
from kinising_ppl.learning.epochs import epochs_of
from kinising_ppl.models.network import Network
from kinising_ppl.models.problem import bind
from kinising_ppl.models.spiking.network import SpikingNetwork

_FEWEST_EFFECTIVE = 15  # particles, on a typical row


def chances_of_up(
    network: Network, data: Trials, held_out: np.ndarray, method: str, n_particles: int, seed: int
) -> np.ndarray:
    """`(row, spin)`, with NaN where a trial or an epoch starts. The units that are `held_out` are unseen already."""
    one_of("method", method, ("auto", "exact", "particle"))
    whole_number("n_particles", n_particles, 2)
    if isinstance(network, SpikingNetwork):
        one_of("For counts or hidden cells, method", method, ("auto", "exact"))
        return expected_events(network, data)
    epochs = epochs_of(data)
    problem = bind(network, data if epochs is None else epochs.trials)
    problem.require_floats(4, "The prediction")
    has_unseen_history = network.lagged_couplings is not None and bool(network.lagged_couplings[:, held_out].any())
    chances = np.full(problem.trials.values.shape, np.nan)
    if method == "exact" and has_unseen_history:
        raise InputError("The history of a held-out unit cannot be summed over exactly. Pass method='auto'.")
    if method == "exact" or (method == "auto" and exact_is_cheap(problem) and not has_unseen_history):
        engine_named("exact").require(problem, "Pass method='auto'.")
        log_predictions(problem, chances)
    else:
        n_effective = filter_ahead(problem, held_out, n_particles, stream(seed, "predict"), chances)
        if n_effective < _FEWEST_EFFECTIVE:
            warn(
                f"Only {n_effective:.0f} particles counted on a typical row, so these predictions are rough. "
                "Raise n_particles in fit.predict."
            )
    if epochs is None:
        return chances
    whole = np.full((data.n_rows, network.n_spins), np.nan)
    whole[epochs.rows] = chances
    return whole
