"""One candidate model, fitted on one side of a split and scored on the other."""

from typing import NamedTuple

import numpy as np

from kinising_ppl.core.checks import listing
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.learning.fitter import Settings, learn
from kinising_ppl.learning.likelihoods.parallel.likelihood import likelihood
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.scoring import Score, score_network
from kinising_ppl.learning.terms.term import Specification


class Candidate(NamedTuple):
    """A model, and how to fit it."""

    n_hidden: int
    asked: Specification
    penalty: Penalty | None
    settings: Settings


def held_out_score(candidate: Candidate, train: Trials, test: Trials, seed: int) -> tuple[Score, bool, tuple[str, ...]]:
    """The score, whether the fit converged, and doubts about the data."""
    # Nothing can be learnt of a unit that only the held-out part shows. So it is cut off, and not scored.
    absent = np.flatnonzero(test.ever_seen & ~train.ever_seen)
    model = likelihood(train, candidate.n_hidden + len(absent), candidate.asked).isolating(absent)
    notes = model.notes
    if len(absent):
        names = listing(train.names[column] if train.names else column for column in absent)
        notes += (f"These units are seen only in the held-out part, and were left out: {names}.",)
    outcome = learn(model, candidate.penalty, candidate.settings, seed)
    return score_network(model.network(outcome.point), test, seed), outcome.converged, notes
