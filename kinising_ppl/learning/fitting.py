"""`fit`: a network from data, by EM."""

import torch

from kinising_ppl.core.checks import Numbers
from kinising_ppl.core.data.layout import flat_rows
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import Inputs, SpinData
from kinising_ppl.core.errors import DataWarning, InputError, warn
from kinising_ppl.core.families import by_family
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.seeds import resolve_seed
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.learning.automatic import choose_size, is_auto
from kinising_ppl.learning.epochs import epochs_of
from kinising_ppl.learning.lags import Lags, lag_basis
from kinising_ppl.learning.optimisers.monitor import Callback
from kinising_ppl.learning.preparation import make_task, weaknesses_of
from kinising_ppl.learning.priors import Penalty, as_penalty
from kinising_ppl.learning.result import Fit
from kinising_ppl.learning.solver import Settings, choose_e_step, learn
from kinising_ppl.learning.starts import Initial, default_n_hidden


@by_family
def fit(
    recording: SpinData,
    n_hidden: int | str | None = None,
    *,
    inputs: Inputs | None = None,
    e_step: str = "auto",
    penalty: float | Numbers | Penalty | None = None,
    lags: Lags | str | None = None,
    mask: Numbers | None = None,
    initial: Initial | None = None,
    n_restarts: int = 1,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    seed: int | None = None,
) -> Fit:
    """Learn couplings, biases and input weights by maximising the penalised log evidence.

    An iteration costs one pass of the E-step over the data: see `infer`. Ctrl-C returns the best fit so far.

    Args:
        recording: `(time, spin)`, `(trial, time, spin)`, a list of trials or a `Recording`. NaN is a gap.
        n_hidden: the total, columns of NaN included; by default those, and any further ones of `initial`.
            Further ones follow the data's columns. `"auto"` chooses on held-out data.
        inputs: a stimulus, unless the recording has one.
        e_step: `"exact"`, `"gibbs"` (stochastic EM), `"cavity"`, or `"auto"`: exact while cheap, else Gibbs.
        penalty: by default the evidence chooses one for each kind of parameter. Or a number or an `(N, N)` array for
            the couplings; or a `Penalty`, which also offers L1 and a group penalty on each pair's filter.
        lags: the bins of history through which the seen spins act; or a basis `(lag, function)` for their filters,
            whose first row is the last bin. `"auto"` chooses on held-out data.
        mask: `(N, N)`, true where a coupling may exist. It may leave the further hidden spins out.
        initial: a network or a fit to start from. It may lack some hidden spins.
        n_restarts: runs from different starts, of which the best is kept. Hidden spins bring local optima.
        tolerance: the gain at which to stop: for the exact E-step, in nats a step and iteration (1e-6; with nothing
            unseen, none); otherwise in nats a step and spin between two windows of sweeps (1e-4).
        max_iterations: for each restart: 2,000 for the exact E-step, and otherwise 5,000 sweeps.
        callback: called as `callback(iteration, network, objective)`. Returning True stops the fit.
        progress: show a bar on a terminal or in a notebook.
        seed: fresh by default.

    Examples:
        >>> network = kp.KineticIsing.random(8, 2.0, n_hidden=1, seed=0)
        >>> result = kp.fit(network.simulate(2000, seed=0)[:, :7], n_hidden=1, seed=0)
        >>> kp.align(result, network).relative_error < 0.05
        True
    """
    data = Recording(recording, inputs=inputs)
    given = None if penalty is None else as_penalty(penalty)
    seed = resolve_seed(seed)
    settings = Settings(e_step, initial, n_restarts, tolerance, max_iterations, callback)
    epochs = epochs_of(data.as_trials())
    trials = data.as_trials() if epochs is None else epochs.trials
    if n_hidden is None:
        n_hidden = default_n_hidden(trials, initial)
    for name, value in (("n_hidden", n_hidden), ("lags", lags)):
        if isinstance(value, str) and not is_auto(value):
            raise InputError(f"{name} must be a whole number or 'auto', but got {value!r}.")
    if isinstance(n_hidden, str) or isinstance(lags, str):
        n_hidden, lags = choose_size(trials, n_hidden, lags, given, mask, settings, seed, progress)
    basis = lag_basis(lags)
    task = make_task(trials, n_hidden, given, mask, basis)
    choose_e_step(task, e_step, with_posterior=True)  # refuses now what would otherwise fail at the end
    notes = weaknesses_of(task) + (() if epochs is None else (epochs.note,))
    for note in notes:
        warn(note, DataWarning)
    with progress_bar(None, "EM", progress) as bar:
        outcome = learn(task, settings, seed, bar=bar, survive_interrupt=True)
    if not outcome.converged:
        cause = "was stopped" if outcome.stopped else "did not converge"
        warn(
            f"The fit {cause} after {len(outcome.runs[-1].monitor.history)} iterations, and holds the best network so "
            "far. To go on, pass it as initial= with the same data, penalty and lags."
        )
    best = outcome.best
    posterior, doubts = best.objective.posterior(outcome.parameters, seed)
    for doubt in doubts:
        warn(doubt)
    return Fit(
        network=task.network(outcome.parameters).replace(start_rates=_rates(posterior)),
        posterior=posterior if epochs is None else epochs.in_whole_layout(posterior),
        history=torch.tensor(best.monitor.history, dtype=torch.float64),
        converged=outcome.converged,
        stopped=outcome.stopped,
        e_step=outcome.e_step,
        objective=best.objective.description,
        restarts=torch.tensor([run.level for run in outcome.runs], dtype=torch.float64),
        hidden=tuple(task.hidden.tolist()),
        penalty=outcome.penalty,
        mask=None if mask is None else torch.from_numpy(task.allowed_pairs()),
        data=data,
        notes=notes,
        tolerance=settings.tolerance,
        max_iterations=settings.max_iterations,
        seed=seed,
        penalty_from_data=given is None,
        lag_basis=None if basis is None else torch.from_numpy(basis),
    )


def _rates(posterior: Posterior) -> torch.Tensor:
    """The share of the rows in which each spin is +1."""
    return ((1 + flat_rows(posterior.magnetization).mean(0)) / 2).clamp(0, 1)
