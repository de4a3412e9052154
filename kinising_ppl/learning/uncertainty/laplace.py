"""The Laplace approximation: a Gaussian at the fit, whose precision is the curvature of the penalised log evidence.

Where that is affordable, the whole matrix comes from differences of the exact gradient. Otherwise the covariance is
split as in multiple imputation (Rubin, 1987): what would remain if the unseen spins were known, which is one block for
each target, plus the spread of the estimate over draws of those spins. The two agree for a quadratic log evidence.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.errors import warn
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.seeds import stream
from kinising_ppl.core.threads import single_threaded_blas, thread_map
from kinising_ppl.learning.objectives.complete import CompleteData
from kinising_ppl.learning.objectives.exact import ExactEvidence
from kinising_ppl.learning.task import Task
from kinising_ppl.learning.uncertainty.information import CompleteInformation

_TEST_PRECISION = 1.0  # the most that a prior may have in a test: a coupling of 1 multiplies the odds by 55
_RIDGE = 1e-6  # keeps the curvature invertible where the data and the prior say nothing
_DIFFERENCE = 1e-6
_N_IMPUTATIONS = 400
_N_DISCARDED = 40
_LONGEST_STRIDE = 16  # between those that are kept, if the chain must be made longer
_MOST_IMPUTED_ENTRIES = 5e8
_MIXED = 0.05
# The whole matrix takes a gradient for each parameter, and an imputation costs about two.
_ALWAYS_WHOLE = 1000  # parameters
_MOST_WHOLE = 3000
_OPERATIONS_FOR_THE_WHOLE = 2e10


class Target(NamedTuple):
    """The uncertainty of all that acts on one spin. Parameters that are not free have zeros.

    Tests must not depend on how hard a fit shrank. So they use the Gaussian that results when the prior on the seen
    spins' couplings and on the inputs is relaxed to `relaxed_precision`. Its mean is the fit plus `relaxed_step`.
    """

    covariance: np.ndarray
    relaxed_covariance: np.ndarray
    relaxed_step: np.ndarray
    relaxed_precision: np.ndarray


class Gaussian(Protocol):
    """The approximate posterior of a task's parameters."""

    information: CompleteInformation

    def targets(self) -> Iterator[Target]:
        """One for each spin, in order."""

    def deviations(self, n: int, generator: np.random.Generator) -> np.ndarray:
        """`(n, N, width)` draws, less the fit."""


def _precisions(task: Task) -> tuple[np.ndarray, np.ndarray]:
    """The prior's and the relaxed one. The parameters of hidden spins keep theirs, as only it may pin them down."""
    under_lasso = task.lasso.matrix > 0
    if task.has_group_penalty:
        of_pairs = np.repeat(task.lasso.couplings[..., None] > 0, task.by_pair(task.free).shape[-1], axis=-1)
        under_lasso = task.with_pairs(Parameters(under_lasso), of_pairs).matrix
    own = Parameters(np.where(under_lasso, np.maximum(task.precision.matrix, _TEST_PRECISION), task.precision.matrix))
    relaxed = Parameters(np.minimum(own.matrix, _TEST_PRECISION))
    relaxed.matrix[task.hidden] = own.matrix[task.hidden]
    relaxed.couplings[:, task.hidden] = own.couplings[:, task.hidden]
    return own.matrix + _RIDGE, relaxed.matrix + _RIDGE


def _embedded(block: np.ndarray, free: np.ndarray) -> np.ndarray:
    whole = np.zeros((len(free),) * block.ndim)
    whole[np.ix_(*[free] * block.ndim)] = block
    return whole


class WholeCurvature:
    """A `Gaussian` from the whole matrix of second derivatives."""

    def __init__(self, task: Task, parameters: Parameters, spins: np.ndarray, progress: bool) -> None:
        self.free = free = task.free.matrix
        self.information = CompleteInformation(task, parameters, spins)
        objective = ExactEvidence(task)
        slope = objective.value_and_gradient(parameters)[1].matrix[free]
        sizes = np.sqrt(np.maximum(self.information.variances + self.information.means**2, 1))  # of the regressors

        def column(index: tuple[int, int]) -> np.ndarray:
            moved = parameters.copy()
            moved.matrix[index] += _DIFFERENCE / sizes[index]
            return (slope - objective.value_and_gradient(moved)[1].matrix[free]) * sizes[index] / _DIFFERENCE

        with single_threaded_blas():
            columns = thread_map(column, [tuple(index) for index in np.argwhere(free)])
            matrix = np.array(list(progress_bar(columns, "Curvature", progress, total=len(slope))))
        self.curvature = (matrix + matrix.T) / 2
        precision, self.relaxed_precision = _precisions(task)
        self.root, lowest = self._root_of_inverse(precision[free])
        if lowest < -1:
            warn(
                "The fit is not at a maximum of the evidence, so the errors of what its hidden spins do are rough. "
                "Fit again with a lower tolerance, or with fewer hidden spins."
            )
        self.relaxed_slope = slope - (self.relaxed_precision * parameters.matrix)[free]

    def _root_of_inverse(self, precision: np.ndarray) -> tuple[np.ndarray, float]:
        """R with R R^T the covariance, and the lowest curvature in units of the prior's. None is taken below it."""
        scales = np.maximum(precision, 0.01) ** -0.5
        values, axes = np.linalg.eigh((self.curvature + np.diag(precision)) * np.outer(scales, scales))
        floors = (precision * scales**2) @ axes**2
        return scales[:, None] * axes / np.sqrt(np.maximum(values, floors)), float(values[0])

    def targets(self) -> Iterator[Target]:
        relaxed_root = self._root_of_inverse(self.relaxed_precision[self.free])[0]
        step = relaxed_root @ (self.relaxed_slope @ relaxed_root)
        owners = np.nonzero(self.free)[0]
        for target, free in enumerate(self.free):
            root = self.root[owners == target]
            relaxed = relaxed_root[owners == target]
            blocks = (root @ root.T, relaxed @ relaxed.T, step[owners == target])
            yield Target(*(_embedded(block, free) for block in blocks), self.relaxed_precision[target])  # type: ignore[call-arg]

    def deviations(self, n: int, generator: np.random.Generator) -> np.ndarray:
        deviations = np.zeros((n, *self.free.shape))
        deviations[:, self.free] = generator.standard_normal((n, len(self.root))) @ self.root.T
        return deviations


class BlockCurvature:
    """A `Gaussian` from one block for each target. `impute` adds what the unseen spins leave uncertain."""

    def __init__(self, task: Task, parameters: Parameters, spins: np.ndarray, slope: np.ndarray) -> None:
        self.task = task
        self.parameters = parameters
        self.free = task.free.matrix
        self.slope = slope
        self.information = CompleteInformation(task, parameters, spins)
        self.precision, self.relaxed_precision = _precisions(task)
        self.scores = np.zeros((0, *self.free.shape))  # of imputed data, less the slope, over the root of their number
        self._kept: list[np.ndarray] = []

    def _curvature(self, target: int) -> np.ndarray:
        if self._kept:
            return self._kept[target]
        free = self.free[target]
        block = self.information.of_target(target)[np.ix_(free, free)]
        return block + np.diag(1e-12 * block.diagonal())

    def factor(self, target: int) -> np.ndarray:
        """The lower Cholesky factor of the complete data's curvature and the prior's, in the free parameters."""
        return np.linalg.cholesky(self._curvature(target) + np.diag(self.precision[target, self.free[target]]))

    def impute(self, complete: CompleteData, generator: np.random.Generator, progress: bool) -> None:
        """Draw the unseen spins given the parameters, and the parameters given those, around a Newton step's end."""
        n_bytes = 8.0 * self.free.size * (2 * self.free.shape[1] + _N_IMPUTATIONS)
        require_memory(n_bytes, "The errors of a fit with unseen spins", "Use fewer units, inputs or lags.")
        with single_threaded_blas():
            self._kept = list(thread_map(self._curvature, range(len(self.free))))
            factors = [self.factor(target) for target in range(len(self.free))]
            chain = self._imputations(complete, factors, generator)
            scores = np.zeros((0, *self.free.shape))
            stride = 1
            while True:  # each round doubles the chain, and keeps as many of its scores
                n_discarded = 0 if len(scores) else _N_DISCARDED
                n_steps = n_discarded + (_N_IMPUTATIONS - len(scores)) * stride
                fresh = islice(chain, n_discarded + stride - 1, n_steps, stride)
                scores = np.concatenate(
                    [scores, list(progress_bar(fresh, "Imputations", progress, _N_IMPUTATIONS - len(scores)))]
                )
                has_mixed = self._has_mixed(scores, factors)
                entries = 2 * stride * _N_IMPUTATIONS * self.task.trials.values.size
                if has_mixed or stride >= _LONGEST_STRIDE or entries > _MOST_IMPUTED_ENTRIES:
                    break
                scores = scores[1::2]
                stride *= 2
        if not has_mixed:
            warn(
                "The data says so little about the unseen spins that their imputations mix slowly, so the errors of "
                "their couplings are rough and may be too small. Fewer hidden spins mix faster."
            )
        self.scores = scores / np.sqrt(len(scores))

    def _imputations(
        self, complete: CompleteData, factors: list[np.ndarray], generator: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """The chain, which yields where each Newton step ends, times the curvature of the blocks.

        A step uses the gradient where the chain stands. One from the fit would let it drift off along flat directions.
        """
        deviation = np.zeros(self.free.shape)
        while True:
            drawn = Parameters(self.parameters.matrix + deviation)
            complete.redraw(drawn, generator)
            score = complete.value_and_gradient(drawn)[1].matrix - self.slope - self.precision * deviation
            for target, (free, factor) in enumerate(zip(self.free, factors, strict=True)):
                step = solve_triangular(factor, score[target, free], lower=True, check_finite=False)
                longest = 2 * np.sqrt(len(step)) + 6  # a longer step means that the quadratic has failed
                end = deviation[target, free] @ factor + step * longest / max(np.linalg.norm(step), longest)
                score[target, free] = factor @ end
                end += generator.standard_normal(len(end))
                deviation[target, free] = solve_triangular(factor.T, end, check_finite=False)
            yield score

    def _has_mixed(self, scores: np.ndarray, factors: list[np.ndarray]) -> bool:
        """Whether the halves of the chain agree, by the share of the spread that lies between them."""
        shares = np.zeros(len(factors))
        for target, (free, factor) in enumerate(zip(self.free, factors, strict=True)):
            steps = cho_solve((factor, True), scores[:, target, free].T)
            first, second = (half.mean(1) for half in np.array_split(steps, 2, axis=1))
            shares[target] = np.mean((first - second) ** 2 / 4 / np.maximum((steps**2).mean(1), 1e-300))
        return shares[self.task.hidden if len(self.task.hidden) else slice(None)].mean() < _MIXED

    def _target(self, target: int) -> Target:
        free = self.free[target]
        curvature = self._curvature(target)
        scores = self.scores[:, target, free]
        covariances = []
        for precision in (self.precision, self.relaxed_precision):
            factor = cho_factor(curvature + np.diag(precision[target, free]))
            within = cho_solve(factor, np.eye(len(curvature)))
            between = scores @ within
            covariances.append(_embedded(within + between.T @ between, free))
        relaxed = self.relaxed_precision[target]
        step = within @ (self.slope[target] - relaxed * self.parameters.matrix[target])[free]
        return Target(covariances[0], covariances[1], _embedded(step, free), relaxed)

    def targets(self) -> Iterator[Target]:
        with single_threaded_blas():
            yield from thread_map(self._target, range(len(self.free)))

    def deviations(self, n: int, generator: np.random.Generator) -> np.ndarray:
        deviations = np.zeros((n, *self.free.shape))
        mixture = generator.standard_normal((n, len(self.scores)))
        for target, free in enumerate(self.free):
            factor = self.factor(target)
            whitened = solve_triangular(factor, (mixture @ self.scores[:, target, free]).T, lower=True)
            whitened += generator.standard_normal(whitened.shape)
            deviations[:, target, free] = solve_triangular(factor.T, whitened).T
        return deviations


def _whole_is_affordable(task: Task) -> bool:
    n_parameters = int(task.free.matrix.sum())
    n_states = 2.0 ** min(task.trials.n_unseen / task.trials.n_rows, 30)
    operations = n_parameters * task.trials.n_rows * (task.n_spins * (10 + n_states) + n_states**2 / 4)
    return n_parameters <= _ALWAYS_WHOLE or (n_parameters <= _MOST_WHOLE and operations <= _OPERATIONS_FOR_THE_WHOLE)


def gaussian_at(task: Task, parameters: Parameters, spins: np.ndarray, seed: int, progress: bool = False) -> Gaussian:
    """The Laplace approximation at a fit. `spins` is a likely path `(row, N)`, from which draws of paths start."""
    if task.trials.is_complete:
        slope = ExactEvidence(task).value_and_gradient(parameters)[1].matrix
        return BlockCurvature(task, parameters, task.trials.values, slope)
    generator = stream(seed, "curvature")
    complete = CompleteData(task, spins)
    if complete.draws_exactly:
        complete.redraw(parameters, generator)
        if _whole_is_affordable(task):
            return WholeCurvature(task, parameters, complete.spins, progress)
        slope = ExactEvidence(task).value_and_gradient(parameters)[1].matrix
    else:
        slopes = []
        for _ in range(2 * _N_DISCARDED):
            complete.redraw(parameters, generator)
            slopes.append(complete.value_and_gradient(parameters)[1].matrix)
        # At an optimum under a Gaussian penalty the slope is known without noise.
        has_lasso = task.lasso.matrix.any()
        slope = np.mean(slopes[_N_DISCARDED:], axis=0) if has_lasso else task.precision.matrix * parameters.matrix
    blocks = BlockCurvature(task, parameters, complete.spins, slope)
    blocks.impute(complete, generator, progress)
    return blocks
