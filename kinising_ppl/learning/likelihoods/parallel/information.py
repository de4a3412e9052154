"""The rows of the information of spins in bins: each step, with the weight sech^2 g for each target."""

import numpy as np

from kinising_ppl.core.data.encoding import is_unseen
from kinising_ppl.learning.curvature import Information
from kinising_ppl.learning.likelihoods.likelihood import Purpose
from kinising_ppl.learning.likelihoods.parallel.field import Field, for_each_stretch, stretches_of
from kinising_ppl.learning.likelihoods.parallel.steps import Steps
from kinising_ppl.learning.terms.binned import Stretch

_MOST_CANDIDATES = 100_000  # rows, in stretches spread over the recording; only the errors need more
_LEAST_WEIGHT = 1e-4


def information_of(steps: Steps, point: np.ndarray, spins: np.ndarray, purpose: Purpose) -> Information:
    """`spins` are `(row, N)`: a path, or the magnetizations.

    For the evidence, a step on which the target is unseen counts only by what the data tells of it, which is the square
    of its score m - tanh g.
    """
    design = steps.design
    values = steps.trials.values
    is_precise = purpose == "errors"
    least_weight = 1e-12 if is_precise else _LEAST_WEIGHT
    stride = 1 if is_precise else 1 + len(values) // _MOST_CANDIDATES
    rows = np.concatenate(
        [one.start + np.flatnonzero(steps.data.is_a_step[one]) for one in stretches_of(design, stride)]
    )
    share = len(rows) / steps.trials.n_steps
    weights = np.empty((steps.n_spins, len(rows)), dtype=np.float32)
    tilts = np.empty(weights.shape, dtype=np.float16) if is_precise else None
    field = Field(design, design.matrix(point))
    columns = np.arange(steps.n_spins) if steps.has_gaps else steps.hidden  # those with unseen entries
    from_unseen = steps.parameters(point).couplings[:, columns].T

    def fill(stretch: Stretch) -> None:
        fields = field.on(stretch)
        if len(columns):
            before = stretch.rows_before
            fields += (is_unseen(values[before, columns]) * spins[before, columns]) @ from_unseen
        means = np.tanh(fields.astype(np.float32))
        slopes = 1 - means**2
        if purpose == "evidence":
            scores = spins[stretch.rows, columns] - means[:, columns]
            slopes[:, columns] = np.where(is_unseen(values[stretch.rows, columns]), scores**2, slopes[:, columns])
        own = slice(*np.searchsorted(rows, [stretch.rows.start, stretch.rows.stop]))
        weights[:, own] = (least_weight + slopes[stretch.is_a_step].T) / share
        if tilts is not None:
            tilts[:, own] = -2 * means[stretch.is_a_step].T

    for_each_stretch(design, fill, stride)
    return Information(
        design,
        rows,
        lambda some, n_terms: design.regressors(some, spins, n_terms),
        weights,
        tilts,
        has_mean_spins=purpose == "steps",
    )
