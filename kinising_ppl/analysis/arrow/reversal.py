"""`irreversibility`: whether held-out data is likelier forward than backward."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from kinising_ppl.analysis.arrow.production import obstacles
from kinising_ppl.core.checks import listing
from kinising_ppl.core.data.any_family import AnyData, as_data
from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.data.splits import in_blocks
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.families import SPIKING, refuse_other_families
from kinising_ppl.core.results import Result
from kinising_ppl.core.seeds import resolve_seed
from kinising_ppl.evaluation.baselines import shuffle_trials
from kinising_ppl.evaluation.scoring import BLOCKS, FEWEST_TRIALS, error_of_ratio, score_network
from kinising_ppl.learning.drift.tracking import distances
from kinising_ppl.learning.fitted import FittedModel
from kinising_ppl.models.network import Network


@dataclass(frozen=True, repr=False, eq=False)
class Irreversibility(Result):
    """The outcome of `irreversibility`, in nats a step or a unit of time.

    Attributes:
        rate: log P(data) - log P(data, reversed), for each step.
        standard_error: across trials, or across 20 blocks of time if there are fewer than 20.
        p_value: of the data being reversible, by a one-sided t-test. It is never below `p_value_beyond_shuffled`.
        shuffled_rate: the rate after each unit's trials are shuffled, if there are five or more of equal length. It is
            what a repeated stimulus and each unit's own history give without any interaction.
        p_value_beyond_shuffled: of the rate being no greater than that.
        seed: the one used.

    Examples:
        >>> network = kp.KineticIsing([[0.0, 1.0], [1.0, 0.0]])
        >>> abs(kp.irreversibility(network, network.simulate(500, seed=0)).rate) < 1e-12
        True
    """

    rate: float
    standard_error: float
    p_value: float
    shuffled_rate: float | None
    p_value_beyond_shuffled: float | None
    seed: int


def _reversed(data: Trials | TimedData) -> Trials | TimedData:
    if isinstance(data, TimedData):
        return data._reversed()
    return replace(data, values=data.values[data.backward()])


def _log_ratios(network: Network, data: Trials | TimedData, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """For each trial or block, and its steps. Reversing one changes the sign of its ratio and nothing else."""
    if data.n_trials < BLOCKS:
        data = data.take(in_blocks(data, BLOCKS)) if isinstance(data, Trials) else data.blocks(BLOCKS)
    forward, backward = (score_network(network, each, seed) for each in (data, _reversed(data)))
    if not (forward.converged and backward.converged):
        warn("The particle filter had too few particles, so the rate is likely too high. The test is still valid.")
    steps = forward.n_steps.numpy()
    return (forward.per_trial - backward.per_trial).numpy() * steps, steps


def _test(totals: np.ndarray, steps: np.ndarray) -> tuple[float, float, float]:
    """The rate, its error and the p-value. What is lost in rounding is no evidence."""
    rate, error = float(totals.sum() / steps.sum()), error_of_ratio(totals, steps)
    return rate, error, float(stats.t.sf(rate / max(error, 1e-9), max(len(totals) - 1, 1)))


def _was_fitted(result: FittedModel, data: Trials | TimedData) -> bool:
    training = as_data(result.data)
    if isinstance(training, Trials) and isinstance(data, Trials):
        return bool((distances(training, data) == 0).mean() > 0.5)
    return isinstance(data, TimedData) and result.data.to_xarray().equals(data.to_xarray())


def irreversibility(
    network_or_fit: Network | FittedModel, held_out: AnyData, seed: int | None = None
) -> Irreversibility:
    """Test whether the seen spins show an arrow of time. It costs two scores of the data, or four with the control.

    For reversible data the rate has the mean zero, whatever the network, so the test holds for a wrong model too. With
    the true network, the rate is at most the entropy production. With a fitted one it is an estimate, and no bound.

    Args:
        network_or_fit: of any family, without inputs or couplings that vary. With drift, a fit's average is used.
        held_out: steady data that the network was not fitted to.
        seed: for the shuffle and any particle filter; fresh by default.

    Examples:
        >>> train, test = kp.hold_out(kp.KineticIsing.random(4, seed=0).simulate(2000, seed=0))
        >>> kp.irreversibility(kp.fit(train, seed=0), test, seed=0).p_value < 0.001
        True
    """
    seed = resolve_seed(seed)
    network = network_or_fit.network if isinstance(network_or_fit, FittedModel) else network_or_fit
    if not isinstance(network, Network) or network.batch_shape:
        raise InputError(f"Expected one network or a fit, but got {network!r:.80}.")
    if network.family == SPIKING:
        refuse_other_families(network, "a network")
    if driven := [name for name in obstacles(network_or_fit) if name not in ("history", "drift")]:
        raise InputError(
            f"This model has {listing(driven)}, which would give time a direction of their own. Fit without them, and "
            "compare the rate with that of shuffled trials."
        )
    data = as_data(held_out, None, network.family)
    data = data.without_inputs() if isinstance(data, Trials) else data.with_inputs(None)
    if isinstance(network_or_fit, FittedModel) and _was_fitted(network_or_fit, data):
        raise InputError("A fit prefers its own data forward, reversible or not. Hold some out with kp.hold_out.")
    totals, steps = _log_ratios(network, data, seed)
    shuffled_rate = beyond_shuffled = None
    if isinstance(data, Trials) and data.n_trials >= FEWEST_TRIALS and data.shape is not None:
        shuffled, _ = _log_ratios(network, shuffle_trials(data, seed=seed).as_trials(), seed)
        shuffled_rate, beyond_shuffled = _test(shuffled, steps)[0], _test(totals - shuffled, steps)[2]
    rate, error, p_value = _test(totals, steps)
    return Irreversibility(rate, error, max(p_value, beyond_shuffled or 0.0), shuffled_rate, beyond_shuffled, seed)
