"""One candidate model, fitted on one side of a split and scored on the other."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kinising_ppl.core.checks import listing
from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.evaluation.scoring import Score, score_network
from kinising_ppl.learning.drift.search import find_drift
from kinising_ppl.learning.likelihoods.abilities import ShortCuts
from kinising_ppl.learning.likelihoods.families import likelihood_of
from kinising_ppl.learning.likelihoods.likelihood import Likelihood
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.prediction import Predictor
from kinising_ppl.learning.stages import Settings, learn
from kinising_ppl.learning.terms.term import Specification


class Candidate(NamedTuple):
    """A model, and how to fit it. `time_scale` is that of a drift to look for, from `time_scale_of`."""

    n_hidden: int | None
    specification: Specification
    penalty: Penalty | None
    settings: Settings
    time_scale: float | None = None

    def on(self, data: Trials | TimedData, seed: int) -> tuple[Likelihood, Specification]:
        """Its likelihood and its specification, with any drift that the data shows."""
        likelihood = likelihood_of(data, self.n_hidden, self.specification)
        drift = find_drift(likelihood, self.time_scale, seed)
        if drift is None:
            return likelihood, self.specification
        specification = replace(self.specification, drift=drift)
        return likelihood_of(data, self.n_hidden, specification), specification


def held_out_score(
    candidate: Candidate, train: Trials | TimedData, test: Trials | TimedData, seed: int, unit: str = "nats"
) -> tuple[Score, bool, tuple[str, ...]]:
    """The score, whether the fit converged, and doubts about the data."""
    # Nothing can be learnt of a unit that only the held-out part shows. So it is cut off, and not scored.
    absent = np.flatnonzero(test.ever_seen & ~train.ever_seen)
    if candidate.n_hidden is not None:
        candidate = candidate._replace(n_hidden=candidate.n_hidden + len(absent))
    model, specification = candidate.on(train, seed)
    notes = model.notes
    if len(absent) and isinstance(model, ShortCuts):
        model = model.isolating(absent)
        names = listing(train.names[column] if train.names else column for column in absent)
        notes += (f"These units are seen only in the held-out part, and were left out: {names}.",)
    outcome = learn(model, candidate.penalty, candidate.settings, seed)
    predictor = Predictor(
        model.network(outcome.point), specification, model.design.kept_weights(outcome.point) or {}, train
    )
    return score_network(*predictor.on(test), seed, unit), outcome.converged, notes
