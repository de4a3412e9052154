"""`plan_recording`: how long to record, from simulations of the network itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd
import torch
from scipy import stats

from kinising_ppl.analysis.edges.support import LARGEST_HIDDEN_ERROR
from kinising_ppl.analysis.plans.trial_fits import UNKNOWN, Range, errors_of_fits, hidden_means
from kinising_ppl.core.checks import positive_number, whole_number
from kinising_ppl.core.data.splits import Pieces
from kinising_ppl.core.data.trials import Trials, as_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import PARALLEL, by_family
from kinising_ppl.core.seeds import child_seed, resolve_seed, stream
from kinising_ppl.core.significance import probability
from kinising_ppl.learning.climbing.log_posterior import LogPosterior
from kinising_ppl.learning.fitted import BinnedModel
from kinising_ppl.learning.laplace import gaussian_at
from kinising_ppl.learning.likelihoods.families import likelihood_of
from kinising_ppl.learning.likelihoods.likelihood import Likelihood
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.priors.fixed import FixedPrior
from kinising_ppl.learning.terms.history import lag_basis
from kinising_ppl.learning.terms.term import Specification
from kinising_ppl.models.parallel.network import KineticIsing

_FEWEST_STEPS = 20_000  # of the simulation
_MOST_STEPS = 1_000_000
_COINCIDENCES = 50  # that a typical pair should have in it
_ROWS_FOR_HIDDEN_ERROR = 10_000
_N_NETWORKS = 16
_ENTRIES_OF_A_TRIAL_FIT = 200_000
_LARGEST_TO_EXTRAPOLATE = 0.1  # a relative error
_STEPS_FOR_A_SPIN = 60  # with fewer, real fits have larger errors than their curvature says
_LARGEST_SEEN_ERROR = 0.125  # that of four coincidences between rare units


def _record(network: KineticIsing, pilot: BinnedModel | None, n_steps: int, seed: int) -> Trials:
    """All N spins, with a pilot's inputs over and over."""
    inputs = None
    if network.n_inputs:
        recorded = None if pilot is None else pilot.data.as_trials()
        if recorded is None or recorded.inputs is None:
            raise InputError(
                "A plan for a network with inputs needs a stimulus. Pass a pilot fit, whose inputs are used."
            )
        inputs = recorded.inputs[np.resize(recorded.input_rows(), n_steps + 1)]
    return as_trials(network.simulate(n_steps, inputs=inputs, seed=seed), inputs)


def _simulation(network: KineticIsing, pilot: BinnedModel | None, seed: int) -> Trials:
    """A long record. Rare spikes get a longer one."""
    first = _record(network, pilot, max(_FEWEST_STEPS, 2 * _STEPS_FOR_A_SPIN * network.n_spins), seed)
    rate = np.median(1 - np.abs(first.values.mean(0))) / 2
    wanted = int(min(_COINCIDENCES / max(rate, 1e-9) ** 2, _MOST_STEPS))
    return first if wanted <= first.n_steps else _record(network, pilot, wanted, seed)


@dataclass(frozen=True)
class _Planner:
    """The likelihood of the simulation's seen spins, at the true point."""

    likelihood: Likelihood
    point: np.ndarray
    whole: Trials
    seed: int

    def _prior(self, share: float) -> FixedPrior:
        """A weak one for the seen pairs, as in `edges`. The couplings of hidden spins keep that of their own size."""
        design = self.likelihood.design
        precision = design.precision(Penalty(1.0, biases=1.0))
        couplings = design.matrix(self.point)[:, : design.n_spins]
        touches_hidden = ~np.outer(design.data.is_seen, design.data.is_seen)
        if touches_hidden.any():
            precision[:, : design.n_spins][touches_hidden] = 1 / max(np.mean(couplings[touches_hidden] ** 2), 1e-4)
        return FixedPrior(design, precision / share)

    @property
    def fresh(self) -> Trials:
        """The start of the simulation."""
        first = np.zeros(1, dtype=np.int64)
        return self.whole.take(Pieces(first, first, first + _ROWS_FOR_HIDDEN_ERROR))

    def _magnetizations(self, point: np.ndarray) -> torch.Tensor:
        return hidden_means(self.likelihood.network(point), self.fresh, self.seed)

    def fewest_steps(self) -> float:
        """Below this length, even the strongest hidden spin leaves no trace in the covariance of the prediction errors.

        It shows as a spike of height theta in their spectrum once T theta^2 exceeds the number of seen spins (Baik,
        Ben Arous and Peche, 2005). The hidden spins act through what the seen ones' past does not tell of them.
        """
        design = self.likelihood.design
        seen, hidden, spins = design.data.seen, design.data.hidden, self.whole.values
        rows = np.arange(1, min(len(spins), _FEWEST_STEPS))
        regressors = design.regressors(rows, spins)
        slopes = np.mean(1 - np.tanh(regressors @ design.matrix(self.point)[seen].T) ** 2, axis=0)
        known = np.delete(regressors, hidden, axis=1)
        unknown = regressors[:, hidden] - known @ np.linalg.lstsq(known, regressors[:, hidden])[0]
        loadings = np.sqrt(slopes)[:, None] * design.matrix(self.point)[np.ix_(seen, hidden)]
        covariance = loadings @ (unknown.T @ unknown / len(rows)) @ loadings.T
        scales = (1 + covariance.diagonal()) ** -0.5
        height = np.linalg.eigvalsh((covariance - np.diag(covariance.diagonal())) * np.outer(scales, scales))[-1]
        return float(np.ceil(len(seen) / height**2)) if height > 1e-9 else np.inf

    def errors(self, n_steps: int) -> tuple[np.ndarray, float]:
        """The standard errors `(target, source)` after so many steps, and the share of hidden states that are wrong."""
        design = self.likelihood.design
        share = n_steps / self.whole.n_steps
        gaussian = gaussian_at(
            LogPosterior(self.likelihood, self._prior(share), self.seed), self.point, self.whole.values
        )
        variances = np.array(
            [gaussian.covariance(target).diagonal()[: design.n_spins] for target in range(design.n_spins)]
        )
        if design.data.is_seen.all():
            return np.sqrt(variances / share), np.nan
        moves = gaussian.deviations(_N_NETWORKS, stream(self.seed, "planned networks")) / np.sqrt(share)
        means = self._magnetizations(self.point)
        agreement = np.mean([(means * self._magnetizations(self.point + move).sign()).mean() for move in moves])
        return np.sqrt(variances / share), float(1 - agreement) / 2


@by_family
def plan_recording(
    network_or_fit: KineticIsing | BinnedModel,
    n_steps: Sequence[int] | int = (1_000, 10_000),
    seed: int | None = None,
    *,
    effect: float = 0.1,
    fdr: float = 0.05,
) -> pd.DataFrame:
    """What a fit of so many steps would achieve, were this network the truth. Each length costs eight fits.

    Args:
        network_or_fit: a network with its hidden spins, or a pilot fit. A pilot's inputs are repeated, and its drift
            is left out.
        n_steps: the lengths to consider.
        seed: fresh by default.
        effect: the size of the coupling that is to be found. Between rare units, 0.1 multiplies a rate by 1.5.
        fdr: as in `Fit.edges`.

    Returns:
        A row for each length. `coupling_error` is the root mean square error of the couplings among seen spins, as
        `edges` gives them. `power` is the chance of finding a lone coupling of the size `effect`, averaged over the
        pairs, and `least_power` is that of the worst pair. Where `only_asymptotic` is true, the data is too thin
        for those three, and real fits do worse. `relative_error` is that of a default fit's couplings, as in `align`,
        and `hidden_error` is the share of hidden states that it gets wrong. Each has a 90% range, `_lower` to
        `_upper`, from fits of simulated records. Below `fewest_steps`, no hidden spin can be found at all.

    Examples:
        >>> plan = kp.plan_recording(kp.KineticIsing(np.zeros((3, 3))), [400, 10_000], seed=0)
        >>> plan.coupling_error.round(2).tolist()
        [0.05, 0.01]
    """
    pilot = network_or_fit if isinstance(network_or_fit, BinnedModel) else None
    network = network_or_fit.network if isinstance(network_or_fit, BinnedModel) else network_or_fit
    if not isinstance(network, KineticIsing) or network.batch_shape or network.n_spins - len(network.hidden) < 2:
        raise InputError(f"Expected one network with two or more seen spins, or a fit, but got {network!r:.80}.")
    if network.family != PARALLEL:
        raise InputError("A plan is for spins with one lag from each hidden spin. Fit the pilot with the defaults.")
    lengths = sorted({whole_number("Each of n_steps", each, 1) for each in np.ravel(np.array(n_steps, dtype=object))})
    if not lengths:
        raise InputError("n_steps must hold at least one length.")
    effect, fdr, seed = positive_number("effect", effect), probability("fdr", fdr), resolve_seed(seed)
    whole = _simulation(network, pilot, child_seed(seed, "plan"))
    specification = Specification(lag_basis(network.filters.shape[-1]))
    specification = specification if pilot is None else replace(pilot.specification, drift=None, modulation=None)
    likelihood = likelihood_of(
        whole.hiding(np.array(network.hidden, dtype=np.int64)), len(network.hidden), specification
    )
    planner = _Planner(likelihood, likelihood.point_of(network, {}), whole, seed)

    design = likelihood.design
    is_seen = np.outer(design.data.is_seen, design.data.is_seen)
    is_a_pair = is_seen & design.allowed & ~np.eye(design.n_spins, dtype=bool)
    threshold = stats.norm.isf(fdr / 2 / is_a_pair.sum())
    longest_fitted = max(_ENTRIES_OF_A_TRIAL_FIT // design.n_spins, 1)

    @cache
    def of_fits(length: int) -> tuple[Range, Range]:
        return errors_of_fits(network, partial(_record, network, pilot, length), specification, planner.fresh, seed)

    fewest_steps = planner.fewest_steps() if network.hidden else np.nan
    rows = []
    for length in lengths:
        errors, hidden_error = planner.errors(length)
        powers = stats.norm.cdf(effect / errors[is_a_pair] - threshold)
        is_thin = length < _STEPS_FOR_A_SPIN * design.n_spins or np.median(errors[is_a_pair]) > _LARGEST_SEEN_ERROR
        is_vague = (np.median(errors[design.data.is_seen][:, design.data.hidden], axis=0) > LARGEST_HIDDEN_ERROR).any()
        of_couplings, of_states = of_fits(min(length, longest_fitted))
        if length > longest_fitted:  # the error falls as 1 / T, once the fits have found every spin
            is_falling = of_couplings.upper < _LARGEST_TO_EXTRAPOLATE
            of_couplings = Range(*np.multiply(of_couplings, longest_fitted / length)) if is_falling else UNKNOWN
            of_states = Range(hidden_error, min(hidden_error, of_states.lower), max(hidden_error, of_states.upper))
        rows.append(
            {
                "coupling_error": np.sqrt(np.mean(errors[is_seen & design.allowed] ** 2)),
                "power": powers.mean(),
                "least_power": powers.min(),
                **of_couplings.columns("relative_error"),
                **of_states.columns("hidden_error"),
                "fewest_steps": fewest_steps,
                "only_asymptotic": bool(is_thin or is_vague),
            }
        )
    return pd.DataFrame(rows, pd.Index(lengths, name="n_steps"))
