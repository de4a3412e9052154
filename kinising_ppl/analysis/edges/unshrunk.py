"""The second fit, from which all claims about couplings come.

A prior that serves prediction pulls a real coupling towards the many absent ones, so no interval around that value
covers it. So the fit is repeated under a weak prior. It is also given any response that repeats in every trial.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from kinising_ppl.analysis.drive.confounding import DRIVE_LEVEL
from kinising_ppl.analysis.drive.controls import Controls, chance_without_a_drive, controls_of
from kinising_ppl.analysis.drive.response import Response, has_repeats, response_of
from kinising_ppl.analysis.edges.candidates import Candidates, candidates_at, weights_freed
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.learning.climbing import by_unit
from kinising_ppl.learning.climbing.log_posterior import LogPosterior
from kinising_ppl.learning.epochs import epochs_of
from kinising_ppl.learning.fitted import FittedModel, Optimum
from kinising_ppl.learning.likelihoods.abilities import Caveats, Innovations
from kinising_ppl.learning.likelihoods.families import likelihood_of
from kinising_ppl.learning.prediction import with_further_inputs
from kinising_ppl.learning.priors.fixed import FixedPrior
from kinising_ppl.learning.stages import Settings, learn
from kinising_ppl.learning.terms.binned import Binned
from kinising_ppl.learning.terms.term import NONE

_WEAKENING = 20.0  # of the first precision. For spins in bins that leaves 1, and a coupling of 1 is odds of 55 to 1.
_FOR_A_RIDGE = 1.0  # the precision of self-couplings that trade against a rate
_TO_FIND_THE_RATE = 4.0
_MOST_FOR_HIDDEN = 4.0  # hidden spins keep some of their prior, as only it may pin them down


def _weakened(log_posterior: LogPosterior) -> LogPosterior:
    """The same likelihood, under a prior that does not depend on how hard the fit shrank the seen spins' couplings."""
    likelihood = log_posterior.likelihood
    design = likelihood.design
    of_the_fit = log_posterior.prior.precision
    weak = likelihood.first_precision / _WEAKENING
    precision = np.where(design.sources == NONE, np.minimum(of_the_fit, weak), weak)
    for term, columns in design.placed():
        if term.keeps_its_prior:
            precision[:, columns] = of_the_fit[:, columns]
    if likelihood.logs_rescale_couplings:
        np.fill_diagonal(precision, _FOR_A_RIDGE)
    is_hidden = ~design.data.is_seen
    touches_hidden = (design.sources != NONE) & (is_hidden[:, None] | is_hidden[design.sources])
    precision = np.where(touches_hidden, of_the_fit.clip(precision, _MOST_FOR_HIDDEN), precision)
    return replace(log_posterior, prior=FixedPrior(design, precision), holds_logs=likelihood.logs_rescale_couplings)


def _with_a_fair_rate(weak: LogPosterior, point: np.ndarray) -> np.ndarray:
    """Find a rate that trades against the self-couplings, which the weak prior then holds.

    The fit's own rate is too high, since smaller couplings please its prior. Under the weak prior alone it would sink
    until every spin is saturated, where large couplings can fit the noise.
    """
    precision = weak.prior.precision.copy()
    np.fill_diagonal(precision, _TO_FIND_THE_RATE)
    return replace(weak, prior=replace(weak.prior, precision=precision), holds_logs=False).mode_near(point, None)[0]


def under_a_weak_prior(optimum: Optimum) -> Optimum:
    """The mode near a fit's point."""
    log_posterior, point, path = optimum
    if isinstance(log_posterior.likelihood, Caveats):
        log_posterior.likelihood.refuse_edges()
    weak = _weakened(log_posterior)
    return Optimum(weak, *weak.mode_near(_with_a_fair_rate(weak, point) if weak.holds_logs else point, path))


def _with_weak_candidates(optimum: Optimum, fit: FittedModel) -> tuple[Optimum, np.ndarray, np.ndarray]:
    """`under_a_weak_prior` for many units, with the pairs that were freed and their skew."""
    log_posterior, point, _ = optimum
    likelihood = log_posterior.likelihood
    design = likelihood.design
    if not fit.penalty_from_data:  # the table must not depend on the fit's prior
        outcome = learn(likelihood, None, Settings(executor=log_posterior.executor), fit.seed, bar=log_posterior.bar)
        assert outcome.chosen is not None
        log_posterior, point = replace(log_posterior, prior=FixedPrior.of(design, outcome.chosen)), outcome.point
    chosen, skew = candidates_at(log_posterior, point)
    weak = _weakened(log_posterior).prior.precision
    is_freed = weights_freed(design, chosen)
    prior = FixedPrior(design, np.where(is_freed, weak, np.maximum(weak, log_posterior.prior.precision)))
    second = replace(log_posterior, prior=prior)
    return Optimum(second, *second.mode_near(point, None)), chosen, skew


def _innovations(optimum: Optimum) -> Iterator[np.ndarray]:
    likelihood = optimum.log_posterior.likelihood
    assert isinstance(likelihood, Innovations)
    return likelihood.innovations(optimum.point, optimum.path, optimum.log_posterior.seed)


def _on(trials: Trials, fit: FittedModel, optimum: Optimum, rows: np.ndarray | slice) -> Optimum:
    """The weak fit again, on some rows of its data, which may have further inputs."""
    before = optimum.log_posterior
    likelihood = likelihood_of(trials, len(fit.hidden), fit.specification)
    further = (0, 0), (0, likelihood.design.shape[1] - before.prior.design.shape[1])
    precision = np.pad(before.prior.precision, further, constant_values=likelihood.first_precision / _WEAKENING)
    weak = replace(before, likelihood=likelihood, prior=FixedPrior(likelihood.design, precision))
    design = before.prior.design
    start = design.point(np.pad(design.matrix(optimum.point), further), design.logs(optimum.point))
    return Optimum(weak, *weak.mode_near(start, None if optimum.path is None else optimum.path[rows]))


@dataclass(frozen=True)
class Unshrunk:
    """The weak fit, the response that it was given, and the signs of a drive in what it leaves unexplained."""

    optimum: Optimum
    response: Response | None
    controls: Controls
    candidates: Candidates | None = None  # if only those were freed

    @classmethod
    def at(cls, optimum: Optimum, response: Response | None) -> "Unshrunk":
        controls = controls_of(_innovations(optimum), len(optimum.log_posterior.prior.design.data.seen))
        return cls(optimum, response, controls)


def unshrunk(fit: FittedModel, executor: Executor | None = None, progress: bool = False) -> Unshrunk:
    """The second fit, on all threads or on the executor."""
    log_posterior, point, path = fit.optimum()
    likelihood = log_posterior.likelihood
    with progress_bar(None, "Fitting under a weak prior", progress) as bar:
        first = Optimum(replace(log_posterior, executor=executor, bar=bar), point, path)
        if likelihood.regressions is None or not by_unit.suits(likelihood.design) or fit.modulation_basis is not None:
            return _with_any_drive(fit, under_a_weak_prior(first))
        optimum, chosen, skew = _with_weak_candidates(first, fit)
        found = _with_any_drive(fit, optimum)
    weak = _weakened(found.optimum.log_posterior).prior.precision
    return replace(found, candidates=Candidates(chosen, weak, skew))


def _with_any_drive(fit: FittedModel, optimum: Optimum) -> Unshrunk:
    """Rows in which nothing was seen would stand in for any drive, so under one the recording is cut there."""
    data = optimum.log_posterior.prior.design.data
    if not isinstance(data, Binned):
        return Unshrunk.at(optimum, None)
    trials = data.trials
    response = response_of(trials, _innovations(optimum)) if has_repeats(trials) else None
    if response is not None and response.p_value < DRIVE_LEVEL:
        trials = with_further_inputs(trials, response.courses)
        optimum = _on(trials, fit, optimum, slice(None))
    else:
        response = None
    found = Unshrunk.at(optimum, response)
    if chance_without_a_drive(found.controls) < DRIVE_LEVEL and (epochs := epochs_of(trials, always=True)):
        return Unshrunk.at(_on(epochs.trials, fit, optimum, epochs.rows), response)
    return found
