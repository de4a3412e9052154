"""Where new hidden spins start."""

import math

import numpy as np

from kinising_ppl.core.data.encoding import is_seen
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.threads import in_chunks
from kinising_ppl.learning.likelihoods.parallel.steps import Steps

_MOST_ROWS = 50_000  # these give each correlation to 0.005, which is ample for a start
_LEAST_SPREAD = 1e-3  # a unit that is predicted perfectly has no errors to standardise
_LEAST_VARIANCE = 0.01  # a hidden spin beyond those that the errors reveal still needs a direction
# The outgoing couplings are mostly the principal components. The noise lets restarts differ by more than a rotation.
_COMPONENT_WEIGHT = 0.7
_NOISE_WEIGHT = 0.3
# The errors say nothing of a hidden spin's incoming couplings. These weak ones leave it nearly a fair coin.
_INCOMING_STRENGTH = 0.1


def _correlations(errors: np.ndarray) -> np.ndarray:
    """Between different spins."""
    spread = np.sqrt((errors**2).mean(0)) + _LEAST_SPREAD
    correlations = (errors / spread).T @ (errors / spread) / len(errors)
    np.fill_diagonal(correlations, 0)
    return correlations


def outgoing_couplings(errors: np.ndarray, n_new: int, generator: np.random.Generator) -> np.ndarray:
    """`(N, new hidden spin)`, from the `(row, N)` errors of a fit without those.

    A hidden spin makes the errors of its children covary. So its couplings start as a random mixture of the leading
    principal components of the standardised errors.
    """
    n = errors.shape[1]
    variances, components = np.linalg.eigh(_correlations(errors))
    components *= np.sign(components[np.abs(components).argmax(0), range(n)])  # or rounding would choose the signs
    loadings = components[:, -n_new:] * np.sqrt(variances[-n_new:].clip(_LEAST_VARIANCE))
    rotation = np.linalg.qr(generator.standard_normal((n_new, n_new)))[0]
    noise = _NOISE_WEIGHT / math.sqrt(n) * generator.standard_normal((n, n_new))
    return _COMPONENT_WEIGHT * loadings @ rotation + noise


def with_hidden(steps: Steps, parameters: Parameters, new: np.ndarray, generator: np.random.Generator) -> Parameters:
    """Give new hidden spins couplings."""
    if not len(new):
        return parameters
    n = steps.n_spins
    rows = steps.data.some_steps(_MOST_ROWS)
    values = steps.trials.values
    fields = in_chunks(lambda some: steps.design.regressors(some, values) @ parameters.matrix.T, rows)
    errors = is_seen(values[rows]) * (values[rows] - np.tanh(np.concatenate(list(fields))))
    start = parameters.copy()
    start.couplings[:, new] = outgoing_couplings(errors, len(new), generator)
    start.couplings[new] = _INCOMING_STRENGTH / math.sqrt(n) * generator.standard_normal((len(new), n))
    return Parameters(start.matrix * steps.design.free)
