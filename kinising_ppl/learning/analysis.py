"""The standard analysis of a recording, which `kinising fit` runs: hold out, choose, fit, score and sample."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from kinising_ppl.core.arviz_versions import ArviZData
from kinising_ppl.core.checks import one_of, real_number, whole_number
from kinising_ppl.core.data.basis import time_basis
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.splits import evenly_spread
from kinising_ppl.core.data.trials import SpinData
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import by_family
from kinising_ppl.learning.automatic import AUTO, is_auto
from kinising_ppl.learning.baselines import shuffle_trials
from kinising_ppl.learning.epochs import without_blank_rows
from kinising_ppl.learning.fitting import fit
from kinising_ppl.learning.lags import lag_basis
from kinising_ppl.learning.preparation import make_task
from kinising_ppl.learning.priors import METHODS, PRIORS, Penalty
from kinising_ppl.learning.result import Fit
from kinising_ppl.learning.selection import CrossValidation, cross_validate
from kinising_ppl.learning.solver import Settings, choose_e_step
from kinising_ppl.learning.starts import default_n_hidden, warm_start
from kinising_ppl.learning.uncertainty.jitter import jitter_spikes

# A unit that fires in 1% of the bins has a bias of -2.3, which the default scale of 1 would pull towards zero.
_BIAS_SCALE = 3.0


@by_family
def hold_out(recording: SpinData, share: float = 0.2) -> tuple[Recording, Recording]:
    """The data to train on, and a share of it kept for scoring, as `kinising fit` divides them.

    Whole trials are held out at even intervals, so that a slow drift does not set the two sides apart. If the share is
    less than one trial, the end of each trial is held out.

    Examples:
        >>> train, test = kp.hold_out(kp.KineticIsing.random(3, seed=0).simulate(5, n_trials=10, seed=0))
        >>> train.n_trials, test.n_trials
        (8, 2)
    """
    data = Recording(recording)
    if not 0 < real_number("The held-out share", share) < 1:
        raise InputError(f"The held-out share must be above 0 and below 1, but got {share:g}.")
    return data._sides(evenly_spread(data.as_trials(), share))


def prepare(
    recording: Recording,
    *,
    n_time_functions: int | None,
    shuffle: bool,
    held_out: float,
    seed: int,
    jitter: float | None = None,
) -> tuple[Recording, Recording | None]:
    """Add time-dependent biases (0 functions is one for each bin), shuffle, jitter and hold out, each if asked."""
    if n_time_functions is not None:
        if recording.input_values is not None or recording.n_trials < 2:
            raise InputError("A time basis needs repeated trials, and takes the place of other inputs.")
        recording = recording.with_inputs(time_basis(recording, n_time_functions or None))
    if shuffle:
        recording = shuffle_trials(recording, seed=seed)
    if jitter is not None:
        recording = jitter_spikes(recording, jitter, seed=seed)
    return hold_out(recording, held_out) if held_out else (recording, None)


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


@dataclass(frozen=True)
class Analysis:
    """The stages for some training data. Making one checks that every stage can run, whichever candidate wins."""

    train: Recording
    numbers_hidden: Sequence[int] | str | None
    penalties: Sequence[Penalty | None]
    settings: Settings
    sampling: Sampling | None
    seed: int
    progress: bool = False
    lags: int | str | None = None

    @property
    def _numbers(self) -> Sequence[int]:
        if self.numbers_hidden and not isinstance(self.numbers_hidden, str):
            return self.numbers_hidden
        return [default_n_hidden(self.train.as_trials(), self.settings.initial)]

    @property
    def _n_candidates(self) -> int:
        return len(self._numbers) * len(self.penalties)

    def __post_init__(self) -> None:
        if self._n_candidates > 1 and (is_auto(self.numbers_hidden) or is_auto(self.lags)):
            raise InputError("A list of candidates cannot go with auto. Give numbers for both, or no list.")
        basis = None if isinstance(self.lags, str) else lag_basis(self.lags)
        for n_hidden in self._numbers:
            task = make_task(without_blank_rows(self.train.as_trials()), n_hidden, self.penalties[0], None, basis)
            choose_e_step(task, self.settings.e_step, with_posterior=True)
            if self.settings.initial is not None and len(self._numbers) == 1:
                warm_start(task, self.settings.initial)
            if self.sampling is not None:
                from kinising_ppl.learning.bayes.sampling import N_CHAINS, check_reach  # Pyro is slow to load

                check_reach(task, self.sampling.method, self.sampling.prior, N_CHAINS * self.sampling.n_draws)

    def fit(self) -> tuple[Fit, CrossValidation | None]:
        """The fit, and the cross-validation that chose its settings if there were several candidates."""
        options: dict[str, Any] = vars(self.settings) | {
            "progress": self.progress,
            "seed": self.seed,
            "lags": self.lags,
        }
        if self._n_candidates == 1:
            n_hidden = AUTO if is_auto(self.numbers_hidden) else self._numbers[0]
            return fit(self.train, n_hidden, penalty=self.penalties[0], **options), None
        from_scratch: dict[str, Any] = options | {"initial": None}  # a start may have seen the held-out folds
        choice = cross_validate(self.train, self._numbers, penalty=self.penalties, **from_scratch)
        penalty = None if self.penalties[0] is None else choice.penalty
        return fit(self.train, choice.n_hidden, penalty=penalty, **options), choice

    def sample(self, result: Fit) -> ArviZData | None:
        """Draws of a network of the fit's size, if they were asked for and the fit was not stopped."""
        if self.sampling is None or result.stopped:
            return None
        from kinising_ppl.learning.bayes.sampling import sample_couplings

        return sample_couplings(
            self.train,
            len(result.hidden),
            lags=result.lag_basis,
            bias_scale=_BIAS_SCALE,
            n_warmup=self.sampling.n_draws,
            progress=self.progress,
            seed=self.seed,
            **vars(self.sampling),
        )
