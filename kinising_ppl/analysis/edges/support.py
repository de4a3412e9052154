"""Which rows of the table of edges the data cannot support, and why."""

from typing import NamedTuple

import numpy as np

from kinising_ppl.analysis.edges.profiles import Profiles
from kinising_ppl.core.checks import listing
from kinising_ppl.learning.likelihoods.abilities import (
    Caveats,
)
from kinising_ppl.learning.likelihoods.likelihood import Likelihood
from kinising_ppl.models.network import Network

_MOST_FROM_THE_PRIOR = 0.2  # of a coupling's variance, under the weak prior
# Over two errors of this size a hidden spin's odds change sevenfold, and its likelihood is far from quadratic.
LARGEST_HIDDEN_ERROR = 0.25
# A hidden spin that is fitted to noise takes the strongest chance correlation, so it must pass a high bar.
_LEAST_Z_OF_A_CHILD = 5.0
_FEWEST_CHILDREN = 2  # what a hidden spin does to one spin alone, that spin's own bias and history could do


class Support(NamedTuple):
    """Masks `(target, source)`, and sentences. A withheld pair gets no test, and its reason is among the doubts."""

    is_identified: np.ndarray
    is_withheld: np.ndarray
    doubts: list[str]


def judge(likelihood: Likelihood, network: Network, profiles: Profiles, share_from_the_prior: np.ndarray) -> Support:
    """`profiles` are those of both contrasts, of which the first lag is judged."""
    design = likelihood.design
    is_seen = design.data.is_seen
    names = np.array(network.names or range(design.n_spins))
    is_withheld = np.zeros(design.allowed.shape, dtype=bool)
    doubts: list[str] = []
    if isinstance(likelihood, Caveats):
        is_withheld, doubts = likelihood.beyond_the_data()
    is_a_child = profiles.statistic(0.0).max(0)[is_seen] > _LEAST_Z_OF_A_CHILD**2
    is_idle = ~is_seen & (is_a_child.sum(0) < _FEWEST_CHILDREN)
    if is_idle.any():
        is_withheld = is_withheld | is_idle | is_idle[:, None] | likelihood.hidden_spins_mix
        of_the_seen = (
            "They can stand for any mixture of the seen spins, so no other coupling is tested either."
            if likelihood.hidden_spins_mix
            else "If they are real all the same, the errors among the seen spins may be too small."
        )
        doubts.append(
            "These hidden spins do not clearly act on two seen ones, so their couplings are not identified and are "
            f"not tested: {listing(names[is_idle])}. {of_the_seen} Lower n_hidden, or use more data."
        )
    is_weak = profiles.has_no_maximum[0] | (share_from_the_prior > _MOST_FROM_THE_PRIOR)
    is_weak |= ~np.outer(is_seen, is_seen) & (profiles.information[0] < LARGEST_HIDDEN_ERROR**-2)
    is_weak &= design.allowed & ~is_withheld
    if is_weak.any():
        pairs = (f"{names[source]} → {names[target]}" for target, source in np.argwhere(is_weak))
        doubts.append(
            f"The data does not fix these couplings, so their rows have identified=False: {listing(pairs, 4)}. "
            "Such a pair may never fire together, or always; or its source may be like another, or hidden. "
            "Quote the interval, which may be open on one side, and not the estimate."
        )
    return Support(design.allowed & ~is_weak & ~is_withheld, is_withheld & design.allowed, doubts)
