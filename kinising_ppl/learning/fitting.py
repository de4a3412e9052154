"""`fit`: a network from data, by EM."""

import warnings
from typing import Any

import numpy as np
import torch

from kinising_ppl.core.checks import one_of, positive_number, whole_number
from kinising_ppl.core.errors import ConvergenceWarning, warn
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.recording import Recording
from kinising_ppl.core.seeds import child_seed, resolve_seed, stream
from kinising_ppl.inference import cavity
from kinising_ppl.inference.exact import api as exact
from kinising_ppl.inference.exact.chain import as_chain, operations, refusal
from kinising_ppl.inference.gibbs import api as gibbs
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.learning import exact_em, starts, stochastic_em
from kinising_ppl.learning.e_steps import MessagePassing, Sampling
from kinising_ppl.learning.monitor import Callback, Monitor, Stopped
from kinising_ppl.learning.penalty import Penalty, as_penalty
from kinising_ppl.learning.result import Fit
from kinising_ppl.learning.task import Task, make_task, warn_of_weak_data
from kinising_ppl.models.problem import Problem

_APPROXIMATE: dict[str, type[Sampling] | type[MessagePassing]] = {"gibbs": Sampling, "cavity": MessagePassing}
_CHEAP_PASS = 2e9  # operations
_CHEAP_ENTRY = 1500  # operations for each entry of the data: about what the further sweeps of stochastic EM cost


def _choose_e_step(problem: Problem, e_step: str) -> str:
    """Beyond the exact range this takes Gibbs: whether the cavity method can be trusted shows only after the fit."""
    one_of("e_step", e_step, ("auto", "exact", *_APPROXIMATE))
    if e_step == "exact":
        as_chain(problem)  # refuses what is out of reach
    if problem.trials.values.all():
        return "exact"
    cheap = operations(problem) <= max(_CHEAP_PASS, _CHEAP_ENTRY * problem.trials.values.size) and not refusal(problem)
    return e_step if e_step != "auto" else "exact" if cheap else "gibbs"


def _posterior(task: Task, parameters: np.ndarray, e_step: str, last: np.ndarray | None, seed: int) -> Posterior:
    problem = task.problem(parameters)
    if e_step == "exact":
        return exact.infer(problem)
    initial = None if last is None else task.trials.restore(last)
    if e_step == "gibbs":
        with warnings.catch_warnings():  # its advice would name the wrong max_iterations
            warnings.simplefilter("ignore", ConvergenceWarning)
            posterior = gibbs.infer(problem, seed=seed, n_chains=2, initial=initial, tolerance=0.05, max_iterations=300)
        if not posterior.converged:
            warn(
                "fit.posterior comes from a short Gibbs run, in which some entries did not mix (R-hat "
                f"{posterior.r_hat:.2f}). "
                "For a longer run, call fit.infer(fit.data, method='gibbs')."
            )
        return posterior
    posterior = cavity.infer(problem, initial=initial, tolerance=1e-4, max_iterations=200)
    if posterior.reason:
        warn(f"{posterior.reason} So may the fit be. Use e_step='gibbs'.")
    return posterior


def _level(monitor: Monitor, e_step: str) -> float:
    return float(np.mean(monitor.history[-1 if e_step == "exact" else -20 :])) if monitor.history else -np.inf


def fit(
    recording: Any,
    n_hidden: int | None = None,
    *,
    inputs: Any = None,
    e_step: str = "auto",
    penalty: float | Penalty | None = None,
    mask: Any = None,
    initial: Any = None,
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
        n_hidden: the total, columns of NaN included; by default just those. Further ones follow the data's columns.
        inputs: a stimulus, unless the recording has one.
        e_step: `"exact"`, `"gibbs"` (stochastic EM), `"cavity"`, or `"auto"`: exact while cheap, else Gibbs.
        penalty: on the couplings, 2 by default; or a `Penalty`, which also offers L1.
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
    data, prior, seed = Recording(recording, inputs=inputs), as_penalty(penalty), resolve_seed(seed)
    tolerance = None if tolerance is None else positive_number("tolerance", tolerance)
    max_iterations = None if max_iterations is None else whole_number("max_iterations", max_iterations, 1)
    task = make_task(data, n_hidden, prior, mask)
    problem = task.problem(np.zeros(task.free.shape))
    problem.require_floats(3, "The fit")
    e_step, n_restarts = _choose_e_step(problem, e_step), whole_number("n_restarts", n_restarts, 1)
    base, new = (None, task.hidden) if initial is None else starts.warm_start(task, initial)
    notes = warn_of_weak_data(task)
    runs: list[Monitor] = []
    states: dict[int, Sampling | MessagePassing] = {}
    stopped = False
    with progress_bar(None, "EM", progress) as bar:
        try:
            base = starts.without_hidden(task) if base is None else base
            for restart in range(n_restarts if len(new) else 1):
                runs.append(
                    Monitor(task, starts.with_hidden(task, base, new, stream(seed, "fit", restart)), callback, bar)
                )
                if e_step == "exact":
                    exact_em.maximise(runs[-1], tolerance, max_iterations)
                else:
                    states[restart] = _APPROXIMATE[e_step](
                        task, runs[-1].parameters, child_seed(seed, "E-step", restart)
                    )
                    stochastic_em.maximise(runs[-1], states[restart], tolerance, max_iterations)
        except (KeyboardInterrupt, Stopped):
            if not runs:
                raise
            stopped = True
    levels = [_level(run, e_step) for run in runs]
    index = int(np.argmax(levels))
    best = runs[index]
    if stopped or not best.converged:
        cause = "was stopped" if stopped else "did not converge"
        warn(
            f"The fit {cause} after {len(runs[-1].history)} iterations, and holds the best network so far. "
            "Pass it as initial= to go on."
        )
    return Fit(
        network=task.network(best.parameters),
        posterior=_posterior(
            task, best.parameters, e_step, states[index].magnetization if index in states else None, seed
        ),
        history=torch.tensor(best.history, dtype=torch.float64),
        converged=best.converged and not stopped,
        stopped=stopped,
        e_step=e_step,
        objective=_APPROXIMATE[e_step].objective if e_step in _APPROXIMATE else "penalised log evidence",
        restarts=torch.tensor(levels, dtype=torch.float64),
        hidden=tuple(task.hidden.tolist()),
        penalty=prior,
        mask=None if mask is None else torch.from_numpy(task.free[:, : task.n_spins].copy()),
        data=data,
        notes=notes,
        tolerance=tolerance,
        max_iterations=max_iterations,
        seed=seed,
    )


def fit_to_the_end(recording: Any, n_hidden: int | None = None, **options: Any) -> Fit:
    """`fit` as one of many, where Ctrl-C must end them all and not leave a half-made fit in a comparison."""
    result = fit(recording, n_hidden, **options)
    if result.stopped and options.get("callback") is None:
        raise KeyboardInterrupt
    return result
