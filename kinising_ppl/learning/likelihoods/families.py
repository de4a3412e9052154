"""The likelihood of each family's data."""

from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.data.flips import Flips
from kinising_ppl.core.data.traces import Traces
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.learning.likelihoods.glauber import FlipLikelihood
from kinising_ppl.learning.likelihoods.likelihood import Likelihood
from kinising_ppl.learning.likelihoods.parallel.likelihood import binned_likelihood
from kinising_ppl.learning.likelihoods.soft import TraceLikelihood
from kinising_ppl.learning.terms.term import Specification


def likelihood_of(data: Trials | TimedData, n_hidden: int | None, specification: Specification) -> Likelihood:
    """By default, the hidden spins are the columns that are never seen."""
    if isinstance(data, Trials):
        return binned_likelihood(data, n_hidden, specification)
    if isinstance(data, Flips):
        return FlipLikelihood(data, n_hidden, specification)
    return TraceLikelihood(Traces.of(data), n_hidden, specification)
