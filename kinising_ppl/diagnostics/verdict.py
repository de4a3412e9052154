"""What a fit amounts to, in plain words."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import listing
from kinising_ppl.core.data.any_family import AnyData
from kinising_ppl.core.data.encoding import count_seen
from kinising_ppl.core.data.trials import SpinData, as_trials
from kinising_ppl.diagnostics.predictive import PredictiveCheck, predictive_check
from kinising_ppl.learning.baselines import INDEPENDENT, NO_HIDDEN, OWN_HISTORY
from kinising_ppl.learning.result import AnyFit, Fit, check_any_fit
from kinising_ppl.models.soft.network import SoftSpins

_STANDARD_ERRORS = 2
_LEAST_GAIN = 1e-4  # for each step; two models that are nearly the same differ surely, but by nothing that matters
_WORDS = {"rate": "rates", "equal_time": "equal-time correlations", "delayed": "delayed correlations"}
_MOST_SPREADS = 2  # a right model's gap is about one spread, and less on the data that it was fitted to
_SIMULATED_ENTRIES = 2e8
# A unit drifts if its rate changes by a quarter and by five standard errors, which are from neighbouring blocks.
_BLOCKS = 20
_LEAST_RATIO = 1.25
_LEAST_Z = 5


def affordable_check(result: AnyFit) -> PredictiveCheck:
    """A predictive check with fewer replicates for a long recording."""
    cost = result.data.starts[-1] * (result.data.n_units if isinstance(result, Fit) else 4 * result.network.n_spins)
    n_replicates = int(np.clip(_SIMULATED_ENTRIES / cost, 4, 39))
    return predictive_check(result, n_replicates=n_replicates, seed=result.seed)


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


def _changed(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """For each unit, whether its rate differs between two stretches."""
    first, first_variance = _rate_and_variance(earlier)
    second, second_variance = _rate_and_variance(later)
    is_sure = np.abs(first - second) > _LEAST_Z * np.sqrt(first_variance + second_variance)
    return is_sure & (np.maximum(first, second) > _LEAST_RATIO * np.minimum(first, second))


def _on_drift(result: Fit, held_out: AnyData | None) -> tuple[str, bool]:
    values = result.data.values
    names = np.array(result.data.names or range(result.data.n_units))
    found = {"the halves of the training data": _changed(*np.array_split(values, 2))}
    if held_out is not None:
        other = as_trials(cast(SpinData, held_out)).values
        width = min(values.shape[1], other.shape[1])
        found["the training and the held-out data"] = _changed(values[:, :width], other[:, :width])
    parts = [
        f"{changed.sum()} of {len(names)} units change their rates between {where} "
        f"({listing(names[np.flatnonzero(changed)], 4)})"
        for where, changed in found.items()
        if changed.any()
    ]
    if parts:
        return f"The recording drifts: {'; '.join(parts)}.", True
    return "No drift in the units' rates was found.", False


def margin(scores: pd.DataFrame) -> pd.Series:
    """For each row, the gain below which it cannot be told from the fit."""
    return (_STANDARD_ERRORS * scores.gain_error).clip(lower=_LEAST_GAIN)


def on_scores(scores: pd.DataFrame, unit: str, step: str) -> list[str]:
    rivals = scores.drop("fit")
    rivals = rivals[(rivals.gain != 0) | (rivals.index != NO_HIDDEN)]  # without hidden spins, that is the fit itself
    is_clear = rivals.gain.abs() > margin(rivals)
    groups = {
        "is worse than": rivals[is_clear & (rivals.gain < 0)],
        "cannot be told apart from": rivals[~is_clear],
        "beats": rivals[is_clear & (rivals.gain > 0)],
    }
    return [
        f"On held-out data, the fit {relation} "
        + " and ".join(f"“{name}” ({row.gain:+.4f} ± {row.gain_error:.4f})" for name, row in rows.iterrows())
        + f", in {unit} a {step}."
        for relation, rows in groups.items()
        if len(rows)
    ]


def resemblance(summary: pd.DataFrame, alike: str) -> tuple[str, list[str]]:
    """A sentence on the summary of a predictive check, and the statistics in which the simulations are off."""
    unlike = list(summary.index[summary.rms_gap > _MOST_SPREADS * summary.rms_spread])
    if not unlike:
        return f"Its simulations resemble the data in {alike}.", unlike
    shares = (
        f"{_WORDS.get(name, name.replace('_', ' '))} ({summary.share_inside[name]:.0%} inside their range)"
        for name in unlike
    )
    return f"Its simulations are unlike the data in {' and '.join(shares)}.", unlike


def _advice(result: AnyFit, scores: pd.DataFrame | None, unlike: list[str], drifts: bool) -> list[str]:
    unbeaten = [] if scores is None else list(scores.index[scores.gain <= margin(scores)])
    loses_to = [] if scores is None else list(scores.index[scores.gain < -margin(scores)])
    is_binned = isinstance(result, Fit)
    lacks_history = is_binned and result.lag_basis is None
    has_idle_spins = bool(result.hidden) and NO_HIDDEN in unbeaten
    has_exact_readings = isinstance(result.network, SoftSpins) and result.network.reading_noise is None
    conditions = {
        "go on from this fit with initial=, since it did not converge": not result.converged,
        "add history with lags=64 (--lags 64)": lacks_history and (OWN_HISTORY in loses_to or "delayed" in unlike),
        "add time-dependent inputs (--time-basis), since the couplings may only stand in for the stimulus": any(
            "time-dependent" in name for name in unbeaten
        ),
        "leave the penalty to the data": not result.penalty_from_data and INDEPENDENT in loses_to,
        "use fewer hidden spins": has_idle_spins,
        "add hidden spins with n_hidden='auto' (--n-hidden auto), or a covariate that the units share": (
            is_binned and "equal_time" in unlike and not has_idle_spins
        ),
        "add hidden spins with n_hidden= (--n-hidden)": not is_binned and bool(unlike) and not has_idle_spins,
        "let each reading have an error, with reading_noise=True (--reading-noise)": bool(unlike)
        and has_exact_readings,
        "fit a steady stretch alone, or add the task's stages as covariates": drifts,
    }
    return [advice for advice, applies in conditions.items() if applies]


def verdict(
    result: AnyFit,
    scores: pd.DataFrame | None = None,
    *,
    unit: str = "nats",
    held_out: AnyData | None = None,
    check: PredictiveCheck | None = None,
) -> list[str]:
    """Sentences on whether a fit beats each baseline, resembles the data and meets drift, and on what to try next.

    Args:
        result: the fit.
        scores: from `score_baselines`.
        unit: that of the scores.
        held_out: the data that was scored, to compare its rates with the training data's.
        check: from `predictive_check`. By default one is made, at up to 39 simulations.

    Examples:
        >>> kp.verdict(kp.fit(kp.KineticIsing.random(4, seed=0).simulate(300, seed=0), seed=0))[1]
        'Its simulations resemble the data in rates and correlations.'
    """
    summary = (check or affordable_check(check_any_fit(result))).summary()
    sentences = ["No data was scored, so nothing shows that the fit generalises."]
    if scores is not None:
        sentences = on_scores(scores, unit, "step" if isinstance(result, Fit) else "unit of time")
    first_moments = {"parallel": "rates", "glauber": "means", "soft": "variances"}[result.network.family]
    on_simulations, unlike = resemblance(summary, f"{first_moments} and correlations")
    sentences.append(on_simulations)
    drifts = False
    if isinstance(result, Fit):
        on_drift, drifts = _on_drift(result, held_out)
        sentences.append(on_drift)
    if advice := _advice(result, scores, unlike, drifts):
        sentences.append(f"What to try next: {'; '.join(advice)}.")
    return sentences
