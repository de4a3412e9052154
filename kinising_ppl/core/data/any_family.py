"""Data of any family, in the form that its likelihood reads."""

from collections.abc import Sequence
from typing import cast

from kinising_ppl.core.data.continuous import TimedData, as_timed
from kinising_ppl.core.data.stimulus import TimedInputs
from kinising_ppl.core.data.trials import Inputs, SpinData, Trials, as_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import PARALLEL, SPINS, data_family, family_of

AnyData = SpinData | TimedData | Sequence[TimedData]


def as_data(
    data: AnyData, inputs: Inputs | None = None, family: str | None = None, emission: str = SPINS
) -> Trials | TimedData:
    """`Trials`, `Flips` or `Traces`. Given a family, data of another clock is refused."""
    if data_family(family or family_of(data)) == PARALLEL:
        return as_trials(cast(SpinData, data), inputs, counts=emission != SPINS)
    timed = as_timed(data)
    if inputs is not None and timed.n_inputs:
        raise InputError("This data has inputs already. Leave inputs= out, or replace them with with_inputs.")
    return timed if inputs is None else timed.with_inputs(cast(TimedInputs, inputs))
