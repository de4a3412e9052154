"""The density of held-out data in continuous time, for a fit and for simpler models."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from kinising_ppl.core.checks import one_of
from kinising_ppl.core.data.continuous import TimedData, as_timed
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.inference.parallel.exact.api import log_evidence
from kinising_ppl.learning.baselines import NO_HIDDEN, table_of_gains
from kinising_ppl.learning.continuous.fitting import climbed
from kinising_ppl.learning.continuous.likelihood import likelihood_of
from kinising_ppl.learning.continuous.result import ContinuousFit
from kinising_ppl.learning.scoring import BLOCKS, FEWEST_TRIALS, NATS_IN, Score, error_of_ratio
from kinising_ppl.models.continuous import ContinuousNetwork

INDEPENDENT = "independent units"


@torch.no_grad()
def score_network(network: ContinuousNetwork, data: TimedData, unit: str) -> Score:
    """`Score`, with durations in place of steps."""
    nats_in_a_unit = NATS_IN[one_of("unit", unit, NATS_IN)]
    if not data.total_duration:
        raise InputError("There is nothing to score: every trial has a single row, and the first row is given.")

    def totals_and_durations(trials: TimedData) -> tuple[torch.Tensor, torch.Tensor]:
        evidence = log_evidence(network, trials, given_first_row=True)  # type: ignore[arg-type]
        return evidence.reshape(-1) / nats_in_a_unit, torch.from_numpy(np.diff(trials.spans)[:, 0])

    totals, durations = totals_and_durations(data)
    parts = (totals, durations) if data.n_trials >= FEWEST_TRIALS else totals_and_durations(data.blocks(BLOCKS))
    return Score(
        mean=totals.sum() / durations.sum(),
        standard_error=torch.tensor(error_of_ratio(parts[0].numpy(), parts[1].numpy()), dtype=torch.float64),
        per_trial=(totals / durations).nan_to_num(0.0),
        n_steps=durations,
        part_totals=parts[0],
        part_steps=parts[1],
        unit=unit,
        method="laplace" if getattr(network, "activation", None) == "tanh" else "exact",
        converged=True,
        seed=None,
    )


def score_baselines(
    result: ContinuousFit, held_out: TimedData | Sequence[TimedData], *, unit: str = "nats", progress: bool = False
) -> pd.DataFrame:
    """The fit's score beside those of independent units, and of couplings without a hidden spin."""
    if not isinstance(result, ContinuousFit):
        raise InputError(f"Expected the result of fit on such data first, but got {type(result).__name__}.")
    test = as_timed(held_out)
    own = result.score(test, unit=unit)
    seen = np.flatnonzero(result.data.ever_seen)
    likelihood = likelihood_of(result.data.only(seen), 0, like=result.network)
    allowed = None if result.mask is None else result.mask[seen][:, seen]
    scores = {}
    for name, mask in progress_bar([(INDEPENDENT, np.eye(len(seen))), (NO_HIDDEN, allowed)], "Baselines", progress):
        if name == NO_HIDDEN and not result.hidden:
            scores[name] = own
            continue
        (run,), _, stopped = climbed(likelihood, None, mask, result.seed)
        if stopped:
            raise KeyboardInterrupt
        if not run.converged:
            warn(f"The baseline {name!r} did not converge, so the fit's gain over it may be too high.")
        scores[name] = score_network(likelihood.network_at(run.point), test.only(seen), unit)
    return table_of_gains(scores | {"fit": own})
