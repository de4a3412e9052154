"""`fit`: a network from data of any family, by EM."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace

import torch

from kinising_ppl.analysis.idle import idle_spins
from kinising_ppl.core.checks import Numbers, listing, whole_number
from kinising_ppl.core.data.any_family import AnyData, as_data
from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.data.quality import on_merged_spikes
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import Inputs, Trials
from kinising_ppl.core.errors import DataWarning, InputError, warn
from kinising_ppl.core.families import PARALLEL, SPINS, family_of
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.seeds import resolve_seed
from kinising_ppl.evaluation.folds import Candidate
from kinising_ppl.evaluation.forward_selection import choose_size, is_auto
from kinising_ppl.fitting.result import FITS, Fit, GlauberFit, SoftFit
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.inference.soft.posterior import SoftPosterior
from kinising_ppl.inference.verbs import infer_any
from kinising_ppl.learning.drift.search import DriftOption, time_scale_of
from kinising_ppl.learning.emission import data_and_emission
from kinising_ppl.learning.fitted import EXACT_OBJECTIVE
from kinising_ppl.learning.likelihoods.likelihood import Likelihood, refuse_options
from kinising_ppl.learning.likelihoods.parallel.likelihood import BinnedLikelihood
from kinising_ppl.learning.new_data import check_inputs
from kinising_ppl.learning.penalty import Penalty, as_penalty
from kinising_ppl.learning.stages import Callback, Initial, Outcome, Settings, default_n_hidden, learn, network_of
from kinising_ppl.learning.terms.bases import ModulationBasis
from kinising_ppl.learning.terms.history import Lags, lag_basis
from kinising_ppl.learning.terms.term import Specification
from kinising_ppl.models.network import Network


def _ending(
    likelihood: Likelihood, data: Trials | TimedData, outcome: Outcome, seed: int
) -> tuple[Network, Posterior | SoftPosterior]:
    if not isinstance(likelihood, BinnedLikelihood):
        network = likelihood.network(outcome.point)
        return network, infer_any(network, data)
    network, posterior, doubts = likelihood.ending(outcome.point, outcome.best.estimator, seed)
    for doubt in doubts:
        warn(doubt)
    return network, posterior


def fit(
    recording: AnyData,
    n_hidden: int | str | None = None,
    *,
    inputs: Inputs | None = None,
    emission: str | None = None,
    e_step: str = "auto",
    penalty: float | Numbers | Penalty | None = None,
    lags: Lags | str | None = None,
    hidden_lags: int = 1,
    drift: DriftOption = None,
    vary_with: str | None = None,
    mask: Numbers | None = None,
    initial: Initial | None = None,
    n_restarts: int = 1,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    callback: Callback | None = None,
    leak: float | None = None,
    activation: str | None = None,
    reading_noise: bool | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    seed: int | None = None,
) -> Fit | GlauberFit | SoftFit:
    """Learn couplings, biases and input weights by maximising the penalised log evidence.

    An iteration costs one pass of the E-step over the data: see `infer`. Ctrl-C returns the best fit so far.

    Args:
        recording: `(time, spin)`, `(trial, time, spin)`, a list of trials or a `Recording`. NaN is a gap.
            `Flips` give a `GlauberFit`, and `Traces` a `SoftFit`; those have no lags.
        n_hidden: the total, columns of NaN included; by default those, and any further ones of `initial`.
            Further ones follow the data's columns. `"auto"` chooses on held-out data.
        inputs: a stimulus, unless the recording has one. In continuous time it is `(times, values)`.
        emission: `"spins"`, or for counts `"poisson"` or `"negative_binomial"`, which give a `SpikingNetwork`. By
            default an array with a value above 1 is Poisson counts, and all else is spins.
        e_step: `"exact"`, `"gibbs"` (stochastic EM), `"cavity"`, or `"auto"`: exact while cheap, else Gibbs.
        penalty: by default the evidence chooses one for each kind of parameter and, if the network is sparse, for
            each pair. Or a number or an `(N, N)` array for
            the couplings; or a `Penalty`, which also offers L1 and a group penalty on each pair's filter.
        lags: the bins of history through which the seen spins act; or a basis `(lag, function)` for their filters,
            whose first row is the last bin. `"auto"` chooses on held-out data.
        hidden_lags: the bins over which each hidden spin acts, so that it can be a cell with delays. With L lags,
            (L + 1) to the power of `n_hidden` may be up to 1,024: that is 3 cells at 8 lags.
        drift: slow changes of the units' rates, which would otherwise pass for couplings. With `"auto"` the evidence
            decides whether there are any, and how slow. A number is their shortest time scale, in seconds or else in
            bins. By default it is `"auto"`. It is for spins in bins.
        vary_with: `"time"`, for couplings that follow the time in a trial, or the name of a covariate that they follow.
            See `Fit.varying_couplings`.
        mask: `(N, N)`, true where a coupling may exist. It may leave the further hidden spins out.
        initial: a network or a fit to start from. It may lack some hidden spins.
        n_restarts: runs from different starts, of which the best is kept. Hidden spins bring local optima.
        tolerance: the gain at which to stop: for the exact E-step, in nats a step and iteration (1e-6; with nothing
            unseen, none); otherwise in nats a step and spin between two windows of sweeps (1e-4). In continuous time
            it is in nats an iteration (0.003).
        max_iterations: for each restart: 2,000 for the exact E-step, and otherwise 5,000 sweeps.
        callback: called as `callback(iteration, network, objective)`. Returning True stops the fit.
        leak: for `Traces`, the rate at which a spin alone decays: by default that of `initial`; or 1, or the
            signals' own rate if that is over ten times as fast or slow.
        activation: for `Traces`, `"linear"` or `"tanh"`.
        reading_noise: for `Traces`, whether to learn an error in each reading. By default, if the data shows one.
        executor: any `concurrent.futures.Executor`, as in `sweep`, for the restarts, the trial fits of `"auto"` and,
            among hundreds of spiking units with nothing hidden, groups of units.
        progress: show a bar on a terminal or in a notebook.
        seed: fresh by default.

    Examples:
        >>> network = kp.KineticIsing.random(8, 2.0, n_hidden=1, seed=0)
        >>> result = kp.fit(network.simulate(2000, seed=0)[:, :7], n_hidden=1, seed=0)
        >>> kp.align(result, network).relative_error < 0.05
        True
    """
    family = family_of(recording) or PARALLEL
    kept, emission = data_and_emission(recording, inputs, emission)
    data = as_data(kept, emission=emission)
    check_inputs(data)
    given = None if penalty is None else as_penalty(penalty)
    seed = resolve_seed(seed)
    start = None if initial is None else network_of(initial, family)
    settings = Settings(start, n_restarts, tolerance, max_iterations, callback, executor)
    specification = Specification(
        None,
        mask,
        e_step,
        leak,
        activation,
        reading_noise,
        like=start,
        emission=emission,
        hidden_lags=whole_number("hidden_lags", hidden_lags, 1),
    )
    if n_hidden is None:
        n_hidden = default_n_hidden(data, start)
    if hidden_lags > 1 and n_hidden == 0:
        raise InputError("hidden_lags is for hidden spins, and there is none. Pass n_hidden=1.")
    time_scale = time_scale_of(drift)
    modulation = None
    if isinstance(data, Trials):
        modulation = None if vary_with is None else ModulationBasis.of(vary_with, data)
    else:
        refuse_options(family, vary_with=vary_with)
    for name, value in (("n_hidden", n_hidden), ("lags", lags)):
        if isinstance(value, str) and not (is_auto(value) and isinstance(data, Trials)):
            raise InputError(f"{name} must be a whole number, or 'auto' for spins in bins, but got {value!r}.")
    if isinstance(n_hidden, str) or isinstance(lags, str):
        assert isinstance(data, Trials)
        n_hidden, lags = choose_size(
            data, n_hidden, lags, Candidate(None, specification, given, settings, time_scale), seed, progress
        )
    basis = lag_basis(lags)
    specification = replace(specification, basis=basis, modulation=modulation)
    likelihood, specification = Candidate(n_hidden, specification, given, settings, time_scale).on(data, seed)
    if isinstance(likelihood, BinnedLikelihood):
        likelihood.require_ending()
    notes = likelihood.notes
    if isinstance(kept, Recording) and emission == SPINS:
        notes += tuple(on_merged_spikes(kept))
    for note in notes:
        warn(note, DataWarning)
    with progress_bar(None, "Fitting", progress) as bar:
        outcome = learn(likelihood, given, settings, seed, bar=bar, survive_interrupt=True)
    if not outcome.converged:
        cause = "was stopped" if outcome.stopped else "did not converge"
        warn(
            f"The fit {cause} after {outcome.n_iterations} iterations, and holds the best network so "
            "far. To go on, pass it as initial= with the same data, penalty and lags."
        )
    best = outcome.best
    network, posterior = _ending(likelihood, data, outcome, seed)
    if outcome.converged and (idle := idle_spins(likelihood, outcome.point, seed)):
        names = listing(network.names[spin] if network.names else spin for spin in idle)
        notes += (
            f"These hidden spins found nothing, since they explain no more than chance would: {names}. Fit fewer.",
        )
        warn(notes[-1], DataWarning)
    others = [likelihood.network(point).couplings[:, list(network.hidden)] for point in outcome.other_points]
    return FITS[family](
        network=network,
        posterior=posterior,
        history=torch.tensor(best.monitor.history, dtype=torch.float64),
        converged=outcome.converged,
        stopped=outcome.stopped,
        e_step=likelihood.e_step,
        objective=EXACT_OBJECTIVE if best.estimator is None else best.estimator.description,
        restarts=torch.from_numpy(outcome.levels),
        hidden=network.hidden,
        penalty=given or outcome.chosen,
        mask=None if mask is None else torch.from_numpy(likelihood.design.allowed),
        data=kept,
        notes=notes,
        tolerance=settings.tolerance,
        max_iterations=settings.max_iterations,
        seed=seed,
        penalty_from_data=given is None,
        lag_basis=None if basis is None else torch.from_numpy(basis),
        kept_weights=likelihood.design.kept_weights(outcome.point),
        drift_basis=specification.drift,
        modulation_basis=modulation,
        restart_couplings=torch.stack(others) if others else None,
    )
