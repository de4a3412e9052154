"""The likelihood of each family's data."""

from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.data.flips import Flips
from kinising_ppl.core.data.traces import Traces
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.families import PARALLEL, SPINS
from kinising_ppl.learning.likelihoods.glauber import FlipLikelihood
from kinising_ppl.learning.likelihoods.likelihood import Likelihood, refuse_options
from kinising_ppl.learning.likelihoods.parallel.likelihood import binned_likelihood
from kinising_ppl.learning.likelihoods.soft import TraceLikelihood
from kinising_ppl.learning.likelihoods.spiking.likelihood import spiking_likelihood
from kinising_ppl.learning.terms.term import Specification


def likelihood_of(data: Trials | TimedData, n_hidden: int | None, specification: Specification) -> Likelihood:
    """By default, the hidden spins are the columns that are never seen."""
    if isinstance(data, Trials):
        refuse_options(
            PARALLEL,
            leak=specification.leak,
            activation=specification.activation,
            reading_noise=specification.reading_noise,
        )
        has_cells = specification.hidden_lags > 1 and (n_hidden or not data.ever_seen.all())
        is_spiking = specification.emission != SPINS or has_cells
        return (spiking_likelihood if is_spiking else binned_likelihood)(data, n_hidden, specification)
    refuse_options(
        data.family, emission=specification.emission != SPINS or None, hidden_lags=specification.hidden_lags > 1 or None
    )
    if isinstance(data, Flips):
        return FlipLikelihood(data, n_hidden, specification)
    return TraceLikelihood(Traces.of(data), n_hidden, specification)
