"""Whether a recording drifts, and on which functions of its clock."""

import math
from dataclasses import replace

import numpy as np

from kinising_ppl.core.checks import positive_number
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import FAMILIES
from kinising_ppl.core.seeds import stream
from kinising_ppl.core.threads import single_threaded_blas
from kinising_ppl.learning.climbing.log_posterior import LogPosterior
from kinising_ppl.learning.drift.counts import FEWEST_CELLS, Counts, cell_edges
from kinising_ppl.learning.drift.curves import Shapes
from kinising_ppl.learning.likelihoods.abilities import (
    ShortCuts,
    part_of,
)
from kinising_ppl.learning.likelihoods.likelihood import Likelihood
from kinising_ppl.learning.optimisers.monitor import Monitor
from kinising_ppl.learning.penalty import DEFAULT_PENALTY
from kinising_ppl.learning.priors.evidence import Choice
from kinising_ppl.learning.terms.bases import DriftBasis

DriftOption = bool | str | float | None  # the argument `drift`
_MOST_CELLS = 1024
_FEWEST_ROWS_IN_A_CELL = 100
_FEWEST_ROWS_ON_REQUEST = 5
_CELLS_FOR_A_COSINE = 3  # the faster cosines tell how noisy the counts are
_MOST_OWN_COSINES = 32
_MOST_COSINES_ON_REQUEST = 512
# Beside hidden spins, only what is far slower than those usually are counts as drift.
_ROWS_FOR_A_COEFFICIENT_BESIDE_HIDDEN = 1000
_FEWEST_COEFFICIENTS = 64
_ROUGH_ITERATIONS = 5


def time_scale_of(drift: DriftOption) -> float | None:
    """None for no drift, 0 to let the evidence decide, or the shortest time scale that was asked for."""
    if drift is None or isinstance(drift, bool | np.bool_):
        return 0.0 if drift is None or drift else None
    if isinstance(drift, str) and drift != "auto":
        raise InputError(f"drift must be 'auto', False or the shortest time scale, but got {drift!r}.")
    return 0.0 if drift == "auto" else positive_number("The time scale of the drift", drift)


def _expected(counts: Counts, regression: Likelihood, whole: Likelihood, cells: np.ndarray, seed: int) -> Counts:
    """The counts with the log odds of a rough fit without drift."""
    design = regression.design
    part, _ = part_of(regression)
    prior = Choice(np.full(design.n_groups, DEFAULT_PENALTY)).prior(part.design)
    point = LogPosterior(part, prior, seed).climb(Monitor(part.guess()), None, _ROUGH_ITERATIONS)
    return counts.under(design, point, whole.design.bins, cells)


def _on_request(likelihood: Likelihood, time_scale: float) -> tuple[np.ndarray, int]:
    """The cells' edges, and the number of cosines, of which the fastest turns once in the time scale."""
    trials = likelihood.design.bins.trials
    duration = trials.n_rows * (trials.bin_width or 1)
    n_cosines = math.ceil(duration / time_scale)
    edges = cell_edges(
        trials, max(_MOST_CELLS, _CELLS_FOR_A_COSINE * _MOST_COSINES_ON_REQUEST), _FEWEST_ROWS_ON_REQUEST
    )
    most = min(_MOST_COSINES_ON_REQUEST, len(edges) // 2)
    if most < 2:
        raise InputError("The recording is too short to drift. Pass drift=False.")
    if n_cosines > most:
        raise InputError(
            f"In this recording, drift can be no faster than {1.01 * duration / most:.3g} "
            f"{'s' if trials.bin_width else 'bins'}, but got {time_scale:g}. What is faster belongs to the history, "
            "the inputs or a hidden spin."
        )
    return edges, n_cosines


def find_drift(likelihood: Likelihood, time_scale: float | None, seed: int) -> DriftBasis | None:
    """The functions for the drift of a model that has none yet. The time scale is from `time_scale_of`."""
    if time_scale is None:
        return None
    if not isinstance(likelihood, ShortCuts):
        if time_scale:
            title = FAMILIES[likelihood.network(likelihood.guess()).family]
            raise InputError(f"For {title}, there is no drift yet. Fit a steady stretch, or use compare_conditions.")
        return None
    design = likelihood.design
    trials = design.bins.trials
    if time_scale:
        edges, n_shared = _on_request(likelihood, time_scale)
        n_coefficients, n_own = len(edges), n_shared
    else:
        edges = cell_edges(trials, _MOST_CELLS, max(_FEWEST_ROWS_IN_A_CELL, 2 * design.n_lags))
        if len(edges) + 1 < FEWEST_CELLS:
            return None
        beside_hidden = max(_FEWEST_COEFFICIENTS, trials.n_rows // _ROWS_FOR_A_COEFFICIENT_BESIDE_HIDDEN)
        n_coefficients = min(len(edges), beside_hidden) if len(design.data.hidden) else len(edges)
        n_shared = n_coefficients // _CELLS_FOR_A_COSINE
        n_own = min(n_shared, _MOST_OWN_COSINES)
    cells = np.searchsorted(edges, trials.clock())
    counts = Counts.of(design.bins, cells, len(edges) + 1)
    shapes = Shapes(counts, n_coefficients, n_shared, n_own)
    with single_threaded_blas():
        if not (time_scale or shapes.shows_drift()):
            return None
        regression = likelihood.seen_alone(stream(seed, "gaps"))
        assert isinstance(regression, ShortCuts)
        # A network's own dynamics may be slow. It drifts only if its couplings and inputs leave something slow over.
        if not (
            time_scale or replace(shapes, counts=_expected(counts, regression, likelihood, cells, seed)).shows_drift()
        ):
            return None
        # That fit has taken up much of the drift in false couplings, so the shape comes from one without any.
        if trials.n_inputs:
            uncoupled = regression.isolating(np.arange(regression.design.n_spins))
            shapes = replace(shapes, counts=_expected(counts, uncoupled, likelihood, cells, seed))
        functions, scales = shapes.functions_and_scales(for_every_unit=bool(time_scale))
    return DriftBasis(edges, functions, scales / design.bins.log_odds_of_a_field) if scales.size else None
