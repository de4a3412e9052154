"""Let the data choose the penalty: the prior under which the data is most probable (MacKay, 1992).

Parameters come in groups that share a Gaussian prior. In the Laplace approximation, the best precision of a group is

    alpha = gamma / sum_j theta_j^2,    gamma = sum_j (1 - alpha [H^-1]_jj),

where H is the curvature of the negative log posterior, and gamma counts the parameters that the data determines.
"""

from dataclasses import replace

import numpy as np
import torch

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.data.encoding import count_seen
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.threads import single_threaded_blas, thread_map
from kinising_ppl.learning import starts
from kinising_ppl.learning.curvature import Regressors
from kinising_ppl.learning.objectives.exact import ExactEvidence
from kinising_ppl.learning.optimisers import lbfgs
from kinising_ppl.learning.optimisers.monitor import Monitor
from kinising_ppl.learning.priors import DEFAULT_PENALTY, Penalty
from kinising_ppl.learning.task import Task
from kinising_ppl.learning.thinning import part_of

_CROSS, _SELF, _FROM_HIDDEN, _ONTO_HIDDEN, _FIRST_OTHER = range(5)
_NO_GROUP = -1  # biases, and parameters held at zero
_MOST_INPUTS_APART = 32  # more are a basis, whose functions share a prior
# Under a weak prior, a pair that never fires together runs far out, where the quadratic approximation is poor. So the
# search starts from a moderate one, and moves by a limited factor between fits.
_FIRST_PRECISION = 20.0
_LARGEST_MOVE = 100.0
# The weakest keeps a network that is deterministic finite. The strongest holds a group at zero for any practical end.
_WEAKEST = 0.05
_STRONGEST = 1e7
_STRONGEST_FROM_HIDDEN = 100.0  # at zero, a hidden spin would sit on a saddle that it could never leave
_SETTLED = 1.3  # a precision that is off by this factor costs a negligible part of the evidence
_MOST_FITS = 6
_MOST_FITS_WITH_UNSEEN = 3
# Few iterations suffice, since the quadratic approximation then takes a Newton step of its own.
_ITERATIONS_OF_THE_FIRST_FIT = 6
_ITERATIONS_OF_A_REFIT = 2
_ITERATIONS_WITH_UNSEEN = 24
_UPDATES = 16  # of the fixed point, between fits
_OPERATIONS_OF_AN_UPDATE = 1e9  # a group's precision needs only some of the targets
_FEWEST_TARGETS = 6
_MOST_TARGETS = 64


class _Groups:
    """The group of each parameter of a task, and the way from the groups' precisions to a `Penalty`."""

    def __init__(self, task: Task) -> None:
        self.task = task
        n_functions = 0 if task.history is None else task.history.n_functions
        n_inputs = task.trials.n_inputs
        self.of_history = _FIRST_OTHER + np.arange(n_functions)
        self.of_self_history = self.of_history + n_functions
        apart = np.arange(n_inputs) if n_inputs <= _MOST_INPUTS_APART else np.zeros(n_inputs, dtype=np.int64)
        self.of_input = _FIRST_OTHER + 2 * n_functions + apart
        self.n_groups = _FIRST_OTHER + 2 * n_functions + len(np.unique(apart))

        labels = Parameters(np.full(task.free.matrix.shape, _NO_GROUP))
        labels.couplings[:] = _CROSS
        labels.couplings[task.seen, task.seen] = _SELF
        labels.couplings[task.hidden] = _ONTO_HIDDEN
        labels.couplings[:, task.hidden] = _FROM_HIDDEN
        lagged = np.tile(self.of_history, (task.n_spins, len(task.seen), 1))
        lagged[task.seen, np.arange(len(task.seen))] = self.of_self_history
        labels.input_weights[:] = np.hstack(
            [lagged.reshape(task.n_spins, -1), np.tile(self.of_input, (task.n_spins, 1))]
        )
        self.labels = np.where(task.free.matrix, labels.matrix, _NO_GROUP)

    def penalty(self, precisions: np.ndarray) -> Penalty:
        task = self.task
        penalty = Penalty(precisions[_CROSS], precisions[_SELF])
        if len(self.of_input):
            of_inputs = precisions[self.of_input] * task.input_scales**2
            penalty = replace(penalty, input_weights=torch.from_numpy(of_inputs))
        if task.history is not None:
            history = torch.from_numpy(precisions[self.of_history])
            penalty = replace(penalty, history=history, self_history=torch.from_numpy(precisions[self.of_self_history]))
        if len(task.hidden):
            penalty = replace(penalty, from_hidden=precisions[_FROM_HIDDEN], onto_hidden=precisions[_ONTO_HIDDEN])
        return penalty


def _some_targets(task: Task) -> np.ndarray:
    """The hidden spins, and as many seen ones as is cheap, evenly spread."""
    width = task.free.matrix.shape[1]
    n = min(len(task.seen), _MOST_TARGETS, max(_FEWEST_TARGETS, int(_OPERATIONS_OF_AN_UPDATE / width**3)))
    n_bytes = 32.0 * (n + len(task.hidden)) * width**2
    require_memory(n_bytes, "Choosing the penalty from the data", "Pass a penalty, or use fewer units or inputs.")
    return np.append(task.seen[np.linspace(0, len(task.seen) - 1, n).round().astype(np.int64)], task.hidden)


def _fixed_point(
    task: Task, groups: _Groups, parameters: Parameters, precisions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best precisions if the log likelihood were quadratic around these parameters, and each group's gamma."""
    objective = ExactEvidence(task)
    targets = _some_targets(task)
    regressors = Regressors(task, parameters, objective.magnetization(parameters), of_the_evidence=True)

    def curvature_of(target: int) -> np.ndarray:
        return regressors.sample(target, task.trials.n_inputs).curvature(task.free.matrix[target])

    with single_threaded_blas():
        curvature = np.stack(list(thread_map(curvature_of, targets.tolist())))
    free = task.free.matrix[targets]
    gradient = objective.value_and_gradient(parameters)[1].matrix[targets]
    slope_at_zero = free * ((curvature @ parameters.matrix[targets, :, None])[..., 0] + gradient)
    labels = groups.labels[targets]
    is_grouped = labels != _NO_GROUP
    # A little more on the diagonal keeps rounding from making the curvature indefinite.
    ungrouped = np.where(free, task.precision.matrix[targets], 1.0) + 1e-9 * curvature.diagonal(0, 1, 2)
    lowest = np.maximum(precisions / _LARGEST_MOVE, _WEAKEST)
    highest = np.minimum(precisions * _LARGEST_MOVE, _STRONGEST)
    highest[_FROM_HIDDEN] = _STRONGEST_FROM_HIDDEN
    for _ in range(_UPDATES):
        prior = np.where(is_grouped, precisions[labels], ungrouped)
        posterior_precision = curvature + prior[..., None] * np.eye(prior.shape[1])
        covariance = torch.cholesky_inverse(torch.linalg.cholesky(torch.from_numpy(posterior_precision))).numpy()
        mode = (covariance @ slope_at_zero[..., None])[..., 0]
        determined = 1 - prior * covariance.diagonal(0, 1, 2)
        gamma = np.bincount(labels[is_grouped], determined[is_grouped], groups.n_groups)
        squares = np.bincount(labels[is_grouped], mode[is_grouped] ** 2, groups.n_groups)
        is_informed = (gamma > 1e-9) & (squares > 0)
        before = precisions
        precisions = np.where(is_informed, gamma / np.where(is_informed, squares, 1), precisions).clip(lowest, highest)
        if np.allclose(precisions, before, rtol=0.02):
            break
    return precisions, gamma


class PenaltySearch:
    """Rough fits, each followed by a better penalty. `task` and `parameters` always hold the latest of both."""

    def __init__(self, task: Task) -> None:
        self._groups = _Groups(task)
        self._precisions = np.full(self._groups.n_groups, _FIRST_PRECISION)
        self._precisions[_FROM_HIDDEN] = DEFAULT_PENALTY
        self.task = task.with_penalty(self._groups.penalty(self._precisions))
        self.parameters = starts.independent_units(task)

    def _adopt(self, precisions: np.ndarray) -> None:
        self._precisions = precisions
        self.task = self.task.with_penalty(self._groups.penalty(precisions))

    def _improve(self, task: Task, parameters: Parameters, n_iterations: int) -> tuple[Parameters, bool]:
        """Fit, and choose again. Returns the fit and whether the choice has settled."""
        monitor = Monitor(task, parameters)
        lbfgs.maximise(monitor, ExactEvidence(task), None, n_iterations)
        precisions, gamma = _fixed_point(task, _Groups(task), monitor.parameters, self._precisions)
        # The data fixes a log precision no better than to sqrt(2 / gamma), so a smaller move means nothing.
        negligible = np.maximum(np.log(_SETTLED), np.sqrt(2 / np.maximum(gamma, 1e-9)))
        moves = np.abs(np.log(precisions / self._precisions))
        has_settled = bool((moves < np.minimum(negligible, np.log(_LARGEST_MOVE) / 2))[gamma > 0].all())
        self._adopt(precisions)
        return monitor.parameters, has_settled

    def among_the_seen(self, generator: np.random.Generator) -> None:
        """Choose as if there were no hidden spin. Gaps are filled with noise, for which the choice is corrected."""
        seen = self.task.seen
        part = part_of(self.task) if len(self.task.hidden) else None  # with hidden spins, this choice is rough anyway
        base = (part or self.task).seen_only()
        trials = base.trials
        filled = None
        if not trials.is_complete:
            rates = (trials.values == 1).sum(0) / count_seen(trials.values, axis=0)
            noise = np.where(generator.random(trials.values.shape, dtype=np.float32) < rates, np.int8(1), np.int8(-1))
            filled = replace(trials, values=np.where(trials.unseen, noise, trials.values))
        for n_iterations in [_ITERATIONS_OF_THE_FIRST_FIT] + [_ITERATIONS_OF_A_REFIT] * (_MOST_FITS - 1):
            task = replace(self.task.seen_only(), blank=base.blank, history=base.history)
            if filled is not None:
                task = replace(task, blank=replace(task.blank, trials=filled))
            fitted, has_settled = self._improve(task, self.parameters.among(seen), n_iterations)
            self.parameters.set_among(seen, fitted)
            if has_settled:
                break
        # A coupling shows only where both of its ends are seen. So noise weakens it by the square of that share.
        share_seen = 1 - trials.n_unseen / trials.values.size
        precisions = np.maximum(self._precisions * share_seen**4, _WEAKEST)
        # So do hidden spins. If their couplings are like the others, they add noise of variance H / alpha to a field.
        # That divides the square of each coupling by 1 + (pi / 2) H / alpha, which adds (pi / 2) H to the precision.
        for group in (_CROSS, _SELF):
            corrected = precisions[group] - np.pi / 2 * len(self.task.hidden)
            precisions[group] = max(corrected, min(precisions[group], DEFAULT_PENALTY))
        precisions[_FROM_HIDDEN] = DEFAULT_PENALTY
        precisions[_ONTO_HIDDEN] = min(precisions[_CROSS], _FIRST_PRECISION)
        self._adopt(precisions)

    def with_the_unseen(self, start: Parameters) -> None:
        """Choose again with the hidden spins and the gaps summed out, which takes the exact E-step.

        A long recording does that on a part of itself.
        """
        self.parameters = start
        for _ in range(_MOST_FITS_WITH_UNSEEN):
            task = part_of(self.task) or self.task
            self.parameters, has_settled = self._improve(task, self.parameters, _ITERATIONS_WITH_UNSEEN)
            if has_settled:
                break
