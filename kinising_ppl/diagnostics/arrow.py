"""What a report says of the arrow of time."""

from contextlib import suppress

from kinising_ppl.analysis.arrow.heat import is_exact
from kinising_ppl.analysis.arrow.production import (
    entropy_production,
    has_a_loose_hidden_spin,
    lacks_hidden_spins,
    obstacles,
)
from kinising_ppl.analysis.arrow.reversal import irreversibility
from kinising_ppl.core.data.any_family import AnyData
from kinising_ppl.core.errors import InputError
from kinising_ppl.fitting.result import AnyFit


def has_a_cheap_entropy_production(result: AnyFit) -> bool:
    is_steady = result.converged and not obstacles(result) and is_exact(result.network)
    return is_steady and not (has_a_loose_hidden_spin(result) or lacks_hidden_spins(result))


def on_the_arrow_of_time(result: AnyFit, held_out: AnyData | None, step: str, *, of_the_network: bool) -> list[str]:
    """A sentence for each of the two quantities that the model allows. The whole network's costs as much as `edges`."""
    sentences = []
    with suppress(InputError):
        if held_out is not None:
            seen = irreversibility(result, held_out, result.seed)
            sentences.append(
                f"The held-out data is likelier forward than backward by {seen.rate:.3g} ± {seen.standard_error:.2g} "
                f"nats a {step}. The test of the units themselves having no arrow gives p = {seen.p_value:.2g}."
            )
            if seen.shuffled_rate is not None:
                sentences.append(
                    f"Shuffled trials, which keep the effect of a stimulus, give {seen.shuffled_rate:.3g}. The test of "
                    f"there being no more than that gives p = {seen.p_value_beyond_shuffled:.2g}."
                )
    with suppress(InputError):
        if of_the_network and has_a_cheap_entropy_production(result):
            whole = entropy_production(result, result.seed)
            sentences.append(
                f"The fitted network produces entropy at {whole.rate:.3g} ± {whole.standard_error:.2g} nats a {step}. "
                "Spins that the model lacks would add to that."
            )
    return sentences
