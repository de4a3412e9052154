"""Give each pair of seen spins a prior of its own, if the evidence prefers the mixture to one Gaussian."""

from collections.abc import Iterator

import numpy as np

from kinising_ppl.core.likelihood_ratio import statistic_of_no_effect
from kinising_ppl.core.threads import single_threaded_blas
from kinising_ppl.learning.likelihoods.curvature import Information
from kinising_ppl.learning.priors.evidence import Choice, Quadratic
from kinising_ppl.learning.priors.fixed import FixedPrior
from kinising_ppl.learning.priors.mixture import Cavities, best_mixture, gaussian_log_evidence

# The mixture has about two free shares more. Where the couplings are Gaussian, it gains this much once in a hundred.
_LEAST_GAIN = 4.0  # nats
_OPERATIONS_FOR_WHOLE_BLOCKS = 4e9  # beyond this, a pair's cavity holds the other pairs at their estimates
_UPDATES = 8
_UPDATES_TO_TELL = 2  # whether the mixture has any chance
_PAIRS_FOR_THE_RATIOS = 20_000  # of the variances of a pair's weights
_DAMPING = 0.5  # two sources that are alike would otherwise be set free together, and then crushed together


class _Pairs:
    """The cavities of all pairs, `(target, source, ...)`, under any prior."""

    def __init__(self, information: Information, point: np.ndarray, gradient: np.ndarray) -> None:
        self.design = design = information.design
        self.weights = design.by_pair(design.matrix(point))
        self.is_free = design.by_pair(design.free)
        n, width = design.shape
        self.quadratic = None
        if n * width**3 <= _OPERATIONS_FOR_WHOLE_BLOCKS:
            self.skew = design.by_pair(information.skew)
            with single_threaded_blas():
                self.quadratic = Quadratic.of(information, point, gradient, np.arange(n))
        else:
            _, curvatures, self.skew = own = information.of_pairs
            slopes = own.slopes(design, design.matrix(gradient))
            self.fixed = Cavities(curvatures, slopes + (curvatures @ self.weights[..., None])[..., 0])

    def _of_whole_blocks(self, quadratic: Quadratic, prior: FixedPrior) -> Cavities:
        of_the_prior, covariances, modes = quadratic.posterior(prior)
        is_absent = ~self.design.by_pair(np.ones(self.design.shape, dtype=bool))
        precisions = np.linalg.inv(
            self.design.pair_blocks(covariances) + is_absent[..., None] * np.eye(is_absent.shape[-1])
        )
        slopes = (precisions @ self.design.by_pair(modes)[..., None])[..., 0]
        return Cavities(precisions - self.design.by_pair(of_the_prior)[..., None] * np.eye(is_absent.shape[-1]), slopes)

    def cavities(self, prior: FixedPrior, classes: list[np.ndarray]) -> Iterator[Cavities]:
        """Those of each class of pairs. A few coincidences tell less than a quadratic says, so it is scaled down."""
        found = self.fixed if self.quadratic is None else self._of_whole_blocks(self.quadratic, prior)
        for in_class in classes:
            is_free, weights, skew = self.is_free[in_class], self.weights[in_class], self.skew[in_class]
            curvatures = found.curvatures[in_class] * is_free[..., None] * is_free[:, None]
            slopes = found.slopes[in_class] * is_free
            slopes_here = slopes - (curvatures @ weights[..., None])[..., 0]
            tempered, plain = (
                statistic_of_no_effect(weights, slopes_here, curvatures, each)[0] for each in (skew, 0 * skew)
            )
            shares = np.minimum((tempered + 1) / (plain + 1), 1)
            yield Cavities(curvatures * shares[:, None, None], slopes * shares[:, None])


def sparser(
    choice: Choice, information: Information, point: np.ndarray, gradient: np.ndarray, weakest: float
) -> Choice | None:
    """The choice with a factor for each pair, or None if one Gaussian will do. The gradient is the likelihood's."""
    design = information.design
    among_the_seen = design.allowed & np.outer(design.data.is_seen, design.data.is_seen)
    is_own = np.eye(design.n_spins, dtype=bool)
    classes = [in_class for in_class in (among_the_seen & ~is_own, among_the_seen & is_own) if in_class.sum() > 1]
    if not classes:
        return None
    pairs = _Pairs(information, point, gradient)
    groups = [design.by_pair(design.groups)[in_class][0] for in_class in classes]
    precisions = choice.precisions.copy()
    factors = np.ones(is_own.shape) if choice.pair_factors is None else choice.pair_factors.copy()
    n_updates = 1 if pairs.quadratic is None else _UPDATES
    gains = np.zeros(len(classes))
    for update in range(n_updates):
        if update == _UPDATES_TO_TELL and choice.pair_factors is None and gains.max() < _LEAST_GAIN / 2:
            return None
        cavities = pairs.cavities(Choice(precisions, factors).prior(design), classes)
        for k, (in_class, class_groups, class_cavities) in enumerate(zip(classes, groups, cavities, strict=True)):
            variances = 1 / precisions[class_groups]
            if pairs.quadratic is None:  # these cavities stay as they are, so the first steps need only some
                some = Cavities(*(each[:: 1 + len(each) // _PAIRS_FOR_THE_RATIOS] for each in class_cavities))
                for _ in range(_UPDATES_TO_TELL):
                    variances = best_mixture(some, variances, 1 / weakest).variances
            mixture = best_mixture(class_cavities, variances, 1 / weakest)
            if choice.pair_factors is None or (choice.pair_factors[in_class] == 1).all():
                one_gaussian = gaussian_log_evidence(class_cavities, 1 / choice.precisions[class_groups])
                gains[k] = mixture.log_evidence - one_gaussian
            else:  # a class that has the mixture keeps it
                gains[k] = np.inf
            kept = 0.0 if pairs.quadratic is None else _DAMPING
            before = np.exp(np.log(variances / mixture.variances).mean()) / factors[in_class]
            precisions[class_groups] = 1 / mixture.variances
            factors[in_class] = 1 / (kept * before + (1 - kept) * mixture.factors)
    is_sparse = gains > _LEAST_GAIN
    for in_class, class_groups, keeps_the_mixture in zip(classes, groups, is_sparse, strict=True):
        if not keeps_the_mixture:
            precisions[class_groups] = choice.precisions[class_groups]
            factors[in_class] = 1
    return Choice(precisions, factors) if is_sparse.any() else None
