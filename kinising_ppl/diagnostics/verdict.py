"""What a fit amounts to, in plain words."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd
from scipy import stats

from kinising_ppl.analysis.varying import VaryingCouplings
from kinising_ppl.core.checks import listing
from kinising_ppl.core.data.any_family import AnyData
from kinising_ppl.core.data.quality import on_merged_spikes
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import SpinData, as_trials
from kinising_ppl.core.families import SPINS
from kinising_ppl.core.spike_times import suspects
from kinising_ppl.diagnostics.calls import Calls, leading_lines, table_of
from kinising_ppl.diagnostics.drift import Finding, on_drift
from kinising_ppl.diagnostics.predictive import PredictiveCheck, predictive_check
from kinising_ppl.evaluation.baselines import INDEPENDENT, NO_HIDDEN, OWN_HISTORY
from kinising_ppl.fitting.contrast import Contrast
from kinising_ppl.fitting.result import AnyFit, Fit
from kinising_ppl.models.soft.network import SoftSpins
from kinising_ppl.models.spiking.emissions import POISSON

_STANDARD_ERRORS = 2
_LEAST_GAIN = 1e-4  # nats a step; two models that are nearly the same differ surely, but by nothing that matters
_WORDS = {
    "rate": "rates",
    "equal_time": "equal-time correlations",
    "delayed": "delayed correlations",
    "intervals": "intervals between spikes",
    "fano_factor": "Fano factors",
    "active_together": "the number of units active together",
}
_USUAL_LAGS = 64
_MOST_SPINS_FOR_HIDDEN_ONES = 180  # beyond this, only a fit with nothing hidden has a fast test of its pairs
_RUNAWAY = "runaway"
_SIMULATED_ENTRIES = 2e8
_FEWEST_REPLICATES = 4


def affordable_check(result: AnyFit, progress: bool = False) -> PredictiveCheck:
    """A predictive check with fewer replicates for a long recording, and on the start alone of a very long one."""
    cost = result.data.starts[-1] * (result.data.n_units if isinstance(result, Fit) else 4 * result.network.n_spins)
    n_replicates = int(np.clip(_SIMULATED_ENTRIES / cost, _FEWEST_REPLICATES, 39))
    share = _SIMULATED_ENTRIES / (cost * n_replicates)
    data = None
    if isinstance(result, Fit) and share < 1:
        data = result.data.split(share, by="trials" if share * result.data.n_trials >= 1 else "time")[0]
    return predictive_check(result, data, n_replicates=n_replicates, seed=result.seed, progress=progress)


def unit_of(scores: pd.DataFrame | None, given: str | None = None) -> str:
    """The unit that a table of scores records. One that was stored, or made by hand, needs it to be given."""
    return (None if scores is None else scores.attrs.get("unit")) or given or "nats"


def margin(scores: pd.DataFrame) -> pd.Series:
    """For each row, the gain below which it cannot be told from the fit."""
    critical = stats.t.isf(stats.norm.sf(_STANDARD_ERRORS), max(scores.attrs.get("n_parts", np.inf) - 1, 1))
    return (critical * scores.gain_error).clip(lower=_LEAST_GAIN / np.log(2) ** (unit_of(scores) == "bits"))


def on_scores(scores: pd.DataFrame, unit: str, step: str) -> list[str]:
    rivals = scores.drop("fit")
    rivals = rivals[(rivals.gain != 0) | (rivals.index != NO_HIDDEN)]  # without hidden spins, that is the fit itself
    is_clear = rivals.gain.abs() > margin(rivals)
    groups = {
        "is worse than": rivals[is_clear & (rivals.gain < 0)],
        "cannot be told apart from": rivals[~is_clear],
        "beats": rivals[is_clear & (rivals.gain > 0)],
    }
    sentences = [
        f"On held-out data, the fit {relation} "
        + " and ".join(f"“{name}” ({row.gain:+.4f} ± {row.gain_error:.4f})" for name, row in rows.iterrows())
        + f", in {unit} a {step}."
        for relation, rows in groups.items()
        if len(rows)
    ]
    if INDEPENDENT in groups["beats"].index and scores.attrs.get("gain_ahead", np.inf) < scores.gain[INDEPENDENT] / 10:
        sentences.append(
            "Nearly all of its gain is within a row: it shows which units are active together, and forecasts little. "
            "So its couplings and its entropy production are no sign of dynamics."
        )
    return sentences


def _joined(phrases: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(phrases[:-1]), phrases[-1]]))


def resemblance(check: PredictiveCheck, alike: str) -> tuple[str, list[str]]:
    """A sentence on a predictive check, and the statistics in which the simulations are off."""
    if check.ran_away:
        return (
            f"It fails the predictive check: {len(check.ran_away)} of {check.n_replicates} simulations ran away into "
            "lasting activity. Its predictions one step ahead may be good all the same."
        ), [_RUNAWAY]
    summary = check.summary()
    unlike = list(summary.index[~summary.passed])
    if not unlike:
        return f"Its simulations resemble the data in {alike}.", unlike
    shares = (
        f"{_WORDS.get(name, name.replace('_', ' '))} ({summary.share_inside[name]:.0%} inside their range)"
        for name in unlike
    )
    return f"Its simulations are unlike the data in {_joined(list(shares))}.", unlike


def _advice(result: AnyFit, scores: pd.DataFrame | None, unlike: list[str], drift: Finding) -> list[str]:
    unbeaten = [] if scores is None else list(scores.index[scores.gain <= margin(scores)])
    loses_to = [] if scores is None else list(scores.index[scores.gain < -margin(scores)])
    is_binned = isinstance(result, Fit)
    lacks_history = is_binned and result.lag_basis is None
    n_lags = min(_USUAL_LAGS, int(np.diff(result.data.starts).max()) // 3)
    has_drift = drift.is_unmodelled or result.drift_basis is not None
    has_idle_spins = bool(result.hidden) and NO_HIDDEN in unbeaten
    has_exact_readings = isinstance(result.network, SoftSpins) and result.network.reading_noise is None
    lacks_a_drive = is_binned and "equal_time" in unlike and not has_idle_spins
    affords_hidden_spins = result.network.n_spins <= _MOST_SPINS_FOR_HIDDEN_ONES
    conditions = {
        "go on from this fit with initial=, since it did not converge": not result.converged,
        f"add history with lags={n_lags} (--lags {n_lags})": lacks_history
        and n_lags > 1
        and (OWN_HISTORY in loses_to or bool({"delayed", "intervals"} & {*unlike})),
        "allow for overdispersion with emission='negative_binomial' (--emission negative_binomial)": (
            "fano_factor" in unlike and result.network.emission == POISSON
        ),
        "to simulate the fit, pass stable=True to fit.simulate": _RUNAWAY in unlike,
        "add time-dependent inputs (--time-basis), since the couplings may only stand in for the stimulus": any(
            "time-dependent" in name for name in unbeaten
        ),
        "leave the penalty to the data": not result.penalty_from_data and INDEPENDENT in loses_to,
        "use fewer hidden spins": has_idle_spins,
        "add hidden spins with n_hidden='auto' (--n-hidden auto), or a covariate that the units share": (
            lacks_a_drive and affords_hidden_spins
        ),
        "add a covariate that the units share": lacks_a_drive and not affords_hidden_spins,
        "add hidden spins with n_hidden= (--n-hidden)": not is_binned and bool(unlike) and not has_idle_spins,
        "let each reading have an error, with reading_noise=True (--reading-noise)": bool(unlike)
        and has_exact_readings,
        "allow for the drift with drift='auto' (--drift auto)": drift.is_unmodelled,
        "fit a steady stretch alone, or add the task's stages as covariates": drift.held_out_differs and not has_drift,
    }
    return [advice for advice, applies in conditions.items() if applies]


def _on_sorting(recording: Recording) -> list[str]:
    """A sentence on the units and pairs whose spike times look like artefacts, if there are any."""
    counted = suspects.near_zero(recording)
    if counted is None:
        return []
    names = recording.names or range(recording.n_units)
    found = {sign: [str(names[i]) for i in np.flatnonzero(units)] for sign, units in suspects.of_units(counted).items()}
    for sign, pairs in suspects.of_pairs(counted).items():
        found[sign] = [f"{names[i]} and {names[j]}" for i, j in np.argwhere(np.triu(pairs | pairs.T))]
    signs = "; ".join(f"“{sign}” ({listing(own, 3)})" for sign, own in found.items() if own)
    if not signs:
        return []
    twins = found[suspects.SHARED_SPIKES] or found[suspects.SHARED_REFRACTORINESS]
    mend = (
        " Shared spikes or refractoriness mean one neuron sorted twice: keep one, with recording.select."
        if twins
        else ""
    )
    return [f"The spike sorting is suspect: {signs}.{mend}"]


def _untested(table: pd.DataFrame) -> str:
    n_untested = table.p_value.isna().sum()
    return f" Another {n_untested:,} could not be tested." if n_untested else ""


def _on_varying_couplings(varying: VaryingCouplings) -> str:
    table = varying.summary()
    return (
        f"Of {table.p_value.count():,} couplings that were tested, {table.significant.sum():,} vary with "
        f"{varying.mean.dims[0]}.{_untested(table)}"
    )


def _on_a_contrast(change: Contrast) -> list[str]:
    first = next(iter(change.fits))
    sentences = []
    for name, table in change.edges.groupby("condition", sort=False):
        changed = table[table.significant].sort_values("p_value")
        sentence = (
            f"Of {table.p_value.count():,} couplings, {len(changed) or 'none'} changed from “{first}” to “{name}”"
        )
        if len(changed):
            sentence += ": " + listing((f"{row.source} → {row.target}" for row in changed.itertuples()), 4)
        elif table.p_value.count():
            size = table.standard_error[table.p_value.notna()].median()
            sentence += f". The typical error is {size:.2g}, so a change of less than {4 * size:.2g} could be missed"
        sentences.append(f"{sentence}.{_untested(table)}")
    if not np.isnan(change.p_value):
        sentences.append(f"The test of any change at all gives p = {change.p_value:.2g}.")
    return sentences


def verdict(
    result: AnyFit | Contrast,
    scores: pd.DataFrame | None = None,
    *,
    unit: str | None = None,
    held_out: AnyData | None = None,
    check: PredictiveCheck | None = None,
    edges: Calls = None,
) -> list[str]:
    """What is connected, what drives the units, and what is undecided. Then how good the fit is, and what to try next.

    Args:
        result: the fit. For the outcome of `compare_conditions`, the sentences say what changed.
        scores: from `score_baselines`.
        unit: that of the scores, if they do not record it.
        held_out: the data that was scored, to compare its rates with the training data's.
        check: from `predictive_check`. By default one is made, at up to 39 simulations.
        edges: from `connections`, which is called by default. With False, no pair is tested.

    Examples:
        >>> kp.verdict(kp.fit(kp.KineticIsing.random(4, seed=0).simulate(300, seed=0), seed=0))[1]
        'Drive: none was found.'
    """
    if isinstance(result, Contrast):
        return _on_a_contrast(result)
    check = check or affordable_check(AnyFit.of(result))
    sentences = leading_lines(result, table_of(result, edges))
    if scores is None:
        sentences.append("No data was scored, so nothing shows that the fit generalises.")
    else:
        sentences += on_scores(scores, unit_of(scores, unit), "step" if isinstance(result, Fit) else "unit of time")
    first_moments = {"glauber": "means", "soft": "variances"}.get(result.network.family, "rates")
    on_simulations, unlike = resemblance(check, f"{first_moments} and correlations")
    sentences.append(on_simulations)
    drift = Finding([], False, False)
    if isinstance(result, Fit):
        drift = on_drift(result, None if held_out is None else as_trials(cast(SpinData, held_out), counts=None))
    sentences += drift.sentences
    if isinstance(result, Fit):
        sentences += _on_sorting(result.data)
        sentences += on_merged_spikes(result.data) if result.network.emission == SPINS else []
    if (varying := result.varying_couplings) is not None:
        sentences.append(_on_varying_couplings(varying))
    if advice := _advice(result, scores, unlike, drift):
        sentences.append(f"What to try next: {'; '.join(advice)}.")
    return sentences
