"""Whether some data is fitted as spins or as counts."""

from typing import cast

from kinising_ppl.core.checks import one_of
from kinising_ppl.core.data.any_family import AnyData, as_data
from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import Inputs, SpinData, as_trials
from kinising_ppl.core.families import PARALLEL, SPINS, family_of
from kinising_ppl.models.spiking.emissions import EMISSIONS, POISSON


def data_and_emission(data: AnyData, inputs: Inputs | None, emission: str | None) -> tuple[Recording | TimedData, str]:
    """The data as a result keeps it. By default an array with a value above 1 is Poisson counts, and all else spins."""
    if emission is not None:
        one_of("emission", emission, EMISSIONS)
    if (family_of(data) or PARALLEL) != PARALLEL:
        return cast(TimedData, as_data(data, inputs)), emission or SPINS
    if isinstance(data, Recording):
        return Recording(data, inputs=inputs), emission or SPINS
    trials = as_trials(cast(SpinData, data), inputs, counts=None if emission in (None, SPINS) else True)
    return Recording(trials), emission or (SPINS if trials.counts is None else POISSON)
