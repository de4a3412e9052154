"""What a verdict says of drift."""

from typing import NamedTuple

import numpy as np

from kinising_ppl.core.checks import listing
from kinising_ppl.core.data.encoding import count_seen
from kinising_ppl.core.data.layout import flat_rows
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.fitting.result import Fit
from kinising_ppl.learning.drift.search import find_drift
from kinising_ppl.learning.drift.tracking import correlation_time, time_constant_of
from kinising_ppl.learning.likelihoods.families import likelihood_of

# A unit's rate differs if it changes by a quarter and by five standard errors, which are from neighbouring blocks.
_BLOCKS = 20
_LEAST_RATIO = 1.25
_LEAST_Z = 5
_FEWEST_SPIKES = 20  # fewer may fall in one half of a recording by chance
_SLOW = 300  # rows; a hidden spin that keeps its state for longer has the time scales of a drift
_MOST_ROWS = 20_000  # of a hidden spin's course, to find its time scale


class Finding(NamedTuple):
    """Sentences, whether the fit lacks a drift that its data has, and whether the held-out rates are others."""

    sentences: list[str]
    is_unmodelled: bool
    held_out_differs: bool


def _rate_and_variance(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's share of active bins, and the variance of that. A slow trend does not inflate it."""
    blocks = np.array_split(values, _BLOCKS)
    active = np.array([(block == 1).sum(0) for block in blocks])
    seen = np.array([count_seen(block, axis=0) for block in blocks])
    total = np.maximum(seen.sum(0), 1)
    rate = active.sum(0) / total
    scatter = _BLOCKS * (np.diff(active - rate * seen, axis=0) ** 2).mean(0) / 2
    variance = np.maximum(scatter, active.sum(0) * (1 - rate) + 1) / total**2
    return rate, np.where(seen.sum(0) > 0, variance, np.inf)


def _changed(training: Trials, held_out: Trials) -> np.ndarray:
    """The units whose rates differ between the two."""
    width = min(training.n_columns, held_out.n_columns)
    first, first_variance = _rate_and_variance(training.values[:, :width])
    second, second_variance = _rate_and_variance(held_out.values[:, :width])
    is_sure = np.abs(first - second) > _LEAST_Z * np.sqrt(first_variance + second_variance)
    return np.flatnonzero(is_sure & (np.maximum(first, second) > _LEAST_RATIO * np.minimum(first, second)))


def _in_words(time: float, result: Fit) -> str:
    return f"{float(f'{time:.2g}'):,g} {'s' if result.data.bin_width else 'bins'}"


def _on_units_that_come_and_go(result: Fit, names: np.ndarray) -> list[str]:
    """Those whose spikes all fall in less than half of the recording."""
    trials = result.data.as_trials()
    clock = trials.clock()
    unit = "s" if trials.bin_width else "bins"
    spans = {name: clock[spins == 1] for name, spins in zip(names, trials.values.T, strict=False)}
    brief = [
        f"unit {name} fires only from {times.min():,.0f} to {times.max():,.0f} {unit}"
        for name, times in spans.items()
        if len(times) >= _FEWEST_SPIKES and np.ptp(times) < np.ptp(clock) / 2
    ]
    return [f"Some units drift in and out: {listing(brief, 3)}."] if brief else []


def _on_the_fitted_drift(result: Fit, names: np.ndarray) -> list[str]:
    assert result.drift_basis is not None
    values = result.predictor.drift_by_cell
    factors = np.exp(
        result.network.log_odds_of_a_field * np.diff(np.quantile(values, [0.025, 0.975], axis=0), axis=0)[0]
    )
    time = _in_words(time_constant_of(result.drift_basis, values), result)
    sentences = [
        f"The recording drifts over about {time}, and the fit allows for that. The odds of firing change by a factor "
        f"of {np.median(factors[factors > 1]):.1f} in a typical unit that drifts.",
        *_on_units_that_come_and_go(result, names),
    ]
    if result.hidden:
        sentences.append(f"A hidden spin that keeps its state for {time} or more cannot be told from this drift.")
    return sentences


def _on_slow_hidden_spins(result: Fit, names: np.ndarray) -> list[str]:
    courses = flat_rows(result.posterior.magnetization).numpy()
    stride = 1 + len(courses) // _MOST_ROWS
    rows = np.array([stride * correlation_time(courses[::stride, [spin]]) for spin in result.hidden])
    if not (is_slow := rows > max(_SLOW, stride)).any():
        return []
    time = _in_words(rows[is_slow].min() * (result.data.bin_width or 1), result)
    return [
        f"These hidden spins keep their state for about {time} or more, and so cannot be told from drift: "
        f"{listing(names[np.array(result.hidden)[is_slow]])}."
    ]


def on_drift(result: Fit, held_out: Trials | None) -> Finding:
    """A fit without drift is searched for one, on every time scale from some hundred bins to the whole recording."""
    training = result.new_trials(None)
    names = np.array(result.network.names or range(result.network.n_spins))
    missed = None
    if result.drift_basis is not None:
        sentences = _on_the_fitted_drift(result, names)
    elif (
        missed := find_drift(likelihood_of(training, len(result.hidden), result.specification), 0.0, result.seed)
    ) is None:
        sentences = ["No drift in the units' rates was found."]
    else:
        sentences = [
            "The recording drifts, and the fit does not allow for that, so some of its couplings may be false."
        ]
    sentences += _on_slow_hidden_spins(result, names) if result.hidden else []
    changed = np.zeros(0, dtype=np.int64) if held_out is None else _changed(training, held_out)
    if len(changed):
        sentences = [sentence.replace("was found", "was found in the training data") for sentence in sentences]
        sentences.append(
            f"{len(changed)} of {training.n_columns} units have other rates in the held-out data than in the training "
            f"data: {listing(names[changed], 4)}."
        )
    return Finding(sentences, missed is not None, bool(len(changed)))
