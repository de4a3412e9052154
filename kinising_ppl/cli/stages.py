"""What `kinising fit` runs, for every family: hold out, choose, fit and sample."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

from kinising_ppl.analysis.connections.jitter import jitter_spikes
from kinising_ppl.core.arviz_versions import ArviZData
from kinising_ppl.core.checks import one_of, real_number, whole_number
from kinising_ppl.core.data.any_family import as_data
from kinising_ppl.core.data.basis import time_basis
from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.errors import InputError
from kinising_ppl.evaluation.baselines import shuffle_trials
from kinising_ppl.evaluation.cross_validation import CrossValidation, cross_validate
from kinising_ppl.evaluation.forward_selection import AUTO, is_auto
from kinising_ppl.fitting.fit import fit
from kinising_ppl.fitting.result import AnyFit
from kinising_ppl.learning.drift.search import DriftOption
from kinising_ppl.learning.likelihoods.abilities import (
    Starts,
)
from kinising_ppl.learning.likelihoods.families import likelihood_of
from kinising_ppl.learning.likelihoods.parallel.likelihood import BinnedLikelihood
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.priors.program import METHODS, PRIORS
from kinising_ppl.learning.stages import Settings, default_n_hidden
from kinising_ppl.learning.terms.history import lag_basis
from kinising_ppl.learning.terms.term import Specification

# A unit that fires in 1% of the bins has a bias of -2.3, which the default scale of 1 would pull towards zero.
_BIAS_SCALE = 3.0


def prepared(
    recording: Recording, n_time_functions: int | None, shuffle: bool, jitter: float | None, seed: int
) -> Recording:
    """Add time-dependent biases (0 functions is one for each bin), shuffle and jitter, each if asked."""
    if n_time_functions is not None:
        if recording.input_values is not None or recording.n_trials < 2:
            raise InputError("A time basis needs repeated trials, and takes the place of other inputs.")
        recording = recording.with_inputs(time_basis(recording, n_time_functions or None))
    if shuffle:
        recording = shuffle_trials(recording, seed=seed)
    return recording if jitter is None else jitter_spikes(recording, jitter, seed=seed)


@dataclass(frozen=True)
class Sampling:
    """How to draw from the posterior. `n_draws` is the length of the warm-up too."""

    method: str
    prior: str
    n_draws: int
    target_accept: float
    n_iterations: int

    def __post_init__(self) -> None:
        one_of("The posterior's method", self.method, METHODS)
        one_of("The prior", self.prior, PRIORS)
        whole_number("n_draws", self.n_draws, 4)
        real_number("target_accept", self.target_accept, 0.1, 0.999)
        whole_number("n_iterations", self.n_iterations, 4)


class Terms(NamedTuple):
    """These arguments of `fit`."""

    lags: int | str | None = None
    drift: DriftOption = None
    vary_with: str | None = None


@dataclass(frozen=True)
class Analysis:
    """The stages for some training data. Making one checks that every stage can run, whichever candidate wins."""

    train: Recording | TimedData
    numbers_hidden: Sequence[int] | str | None
    penalties: Sequence[Penalty | None]
    specification: Specification
    settings: Settings
    sampling: Sampling | None
    seed: int
    terms: Terms = Terms()
    progress: bool = False

    @property
    def _numbers(self) -> Sequence[int]:
        if self.numbers_hidden and not isinstance(self.numbers_hidden, str):
            return self.numbers_hidden
        return [default_n_hidden(as_data(self.train), self.settings.initial)]

    @property
    def _n_candidates(self) -> int:
        return len(self._numbers) * len(self.penalties)

    def __post_init__(self) -> None:
        if self._n_candidates > 1 and (is_auto(self.numbers_hidden) or is_auto(self.terms.lags)):
            raise InputError("A list of candidates cannot go with auto. Give numbers for both, or no list.")
        if self.terms.vary_with is not None and self.sampling is not None:
            raise InputError("The samplers take constant couplings. Give --posterior or --vary-with, and not both.")
        if self.specification.hidden_lags > 1 and self.sampling is not None:
            raise InputError(
                "The samplers take hidden spins of one lag. Give --posterior or --hidden-lags, and not both."
            )
        basis = None if isinstance(self.terms.lags, str) else lag_basis(self.terms.lags)
        for n_hidden in self._numbers:
            likelihood = likelihood_of(
                as_data(self.train, emission=self.specification.emission),
                n_hidden,
                replace(self.specification, basis=basis),
            )
            if isinstance(likelihood, BinnedLikelihood):
                likelihood.require_ending()
            if self.settings.initial is not None and len(self._numbers) == 1 and isinstance(likelihood, Starts):
                likelihood.warm_start(self.settings.initial)
            if self.sampling is not None:
                from kinising_ppl.learning.bayes.sampling import N_CHAINS, within_reach  # Pyro is slow to load

                within_reach(likelihood, self.sampling.method, self.sampling.prior, N_CHAINS * self.sampling.n_draws)

    def fit(self, executor: Executor | None) -> tuple[AnyFit, CrossValidation | None]:
        """The fit, and the cross-validation that chose its settings if there were several candidates."""
        specification = self.specification
        shared = dict(vars(self.settings))
        shared.update(
            e_step=specification.e_step,
            emission=specification.emission,
            hidden_lags=specification.hidden_lags,
            lags=self.terms.lags,
            drift=self.terms.drift,
            progress=self.progress,
            executor=executor,
        )
        n_hidden: int | str = AUTO if is_auto(self.numbers_hidden) else self._numbers[0]
        penalty = self.penalties[0]
        choice = None
        shared |= {
            "leak": specification.leak,
            "activation": specification.activation,
            "reading_noise": specification.reading_noise,
        }
        if self._n_candidates > 1:
            from_scratch = shared.copy()
            from_scratch["initial"] = None  # a start may have seen the held-out folds
            choice = cross_validate(self.train, self._numbers, penalty=self.penalties, seed=self.seed, **from_scratch)
            n_hidden, penalty = choice.n_hidden, penalty and choice.penalty
        return fit(
            self.train, n_hidden, penalty=penalty, vary_with=self.terms.vary_with, seed=self.seed, **shared
        ), choice

    def sample(self, result: AnyFit) -> ArviZData | None:
        """Draws of a network of the fit's size, if they were asked for and the fit was not stopped."""
        if self.sampling is None or result.stopped:
            return None
        from kinising_ppl.learning.bayes.sampling import sample_couplings

        return sample_couplings(
            self.train,
            len(result.hidden),
            emission=self.specification.emission,
            lags=result.lag_basis,
            leak=self.specification.leak,
            activation=self.specification.activation,
            reading_noise=self.specification.reading_noise,
            drift=False if result.drift_basis is None else self.terms.drift,
            bias_scale=_BIAS_SCALE,
            n_warmup=self.sampling.n_draws,
            progress=self.progress,
            seed=self.seed,
            **vars(self.sampling),
        )
