"""A fitted network with its data and its history."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, cast
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import torch
import xarray as xr

from kinising_ppl.core.checks import check_options, require_memory
from kinising_ppl.core.data.any_family import AnyData, as_data
from kinising_ppl.core.data.continuous import TimedData, hide
from kinising_ppl.core.data.layout import Spins
from kinising_ppl.core.data.recording import Recording, Selection, positions
from kinising_ppl.core.data.trials import Inputs, Trials
from kinising_ppl.core.errors import DataWarning, InputError, warn
from kinising_ppl.core.families import PARALLEL, function_for
from kinising_ppl.core.results import Result, added_in_format
from kinising_ppl.core.seeds import resolve_seed, stream
from kinising_ppl.core.spike_times.suspects import shows_a_fast_shared_drive
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.inference.soft.posterior import SoftPosterior
from kinising_ppl.learning.epochs import epochs_of
from kinising_ppl.learning.likelihoods.likelihood import likelihood_of
from kinising_ppl.learning.new_data import like_the_training_data
from kinising_ppl.learning.one_step import chances_of_up
from kinising_ppl.learning.penalised import Penalised
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.prediction import Predictor
from kinising_ppl.learning.priors.fixed import FixedPrior
from kinising_ppl.learning.scoring import Score, score_network, warn_of_extrapolation
from kinising_ppl.learning.significance import probability
from kinising_ppl.learning.terms.bases import DriftBasis, ModulationBasis
from kinising_ppl.learning.terms.term import Specification
from kinising_ppl.learning.uncertainty.edges import Edges, edges_of
from kinising_ppl.learning.uncertainty.varying import VaryingCouplings, varying_couplings_of
from kinising_ppl.models.continuous import ContinuousNetwork
from kinising_ppl.models.network import Network
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.parallel.runaway import has_run_away, runaway_levels

EXACT_OBJECTIVE = "penalised log evidence"
_EDGES: WeakKeyDictionary[AnyFit, Edges] = WeakKeyDictionary()  # kept for as long as their fit is
_VARYING: WeakKeyDictionary[AnyFit, VaryingCouplings] = WeakKeyDictionary()


class AnyFit(Result):
    """What the fits of all families have. `Fit` describes the attributes."""

    network: Network
    posterior: Posterior | SoftPosterior
    history: torch.Tensor
    converged: bool
    stopped: bool
    e_step: str
    objective: str
    restarts: torch.Tensor
    hidden: tuple[int, ...]
    penalty: Penalty
    mask: torch.Tensor | None
    data: Recording | TimedData
    notes: tuple[str, ...]
    seed: int
    penalty_from_data: bool
    lag_basis: torch.Tensor | None
    kept_weights: dict[str, torch.Tensor] | None
    drift_basis: DriftBasis | None
    modulation_basis: ModulationBasis | None
    restart_couplings: torch.Tensor | None

    _axes: ClassVar = {
        "history": ("iteration",),
        "restarts": ("restart",),
        "restart_couplings": ("other_restart", "target", "hidden_spin"),
        "mask": ("target", "source"),
        "lag_basis": ("basis_lag", "function"),
    }

    def _new_data(self, data: AnyData, inputs: Inputs | None) -> Trials | TimedData:
        found = as_data(data, inputs, self.network.family)
        if isinstance(found, Trials) and isinstance(self.data, Recording):
            return like_the_training_data(found, self.data.as_trials())
        return found

    def _new_trials(self, data: AnyData, inputs: Inputs | None) -> Trials:
        found = self._new_data(data, inputs)
        if not isinstance(found, Trials):
            raise InputError(
                "This needs spins in bins. In continuous time, use kp.filter_spins to predict, and "
                "fit.network.simulate to simulate."
            )
        return found

    def _on(self, data: Trials) -> tuple[KineticIsing, Trials]:
        """A plain network and data whose fields are the fit's, with any drift and varying couplings."""
        return cast(tuple[KineticIsing, Trials], self._predictor().on(data))

    def as_seen(self, data: AnyData, inputs: Inputs | None = None) -> Trials | TimedData:
        """New data with the fit's hidden spins hidden, wherever they stand."""
        found = as_data(data, inputs, self.network.family)
        if isinstance(found, Trials):
            earlier = [position for position in self.network.also_hidden if position < found.n_columns]
            return found.hiding(earlier) if earlier else found
        shown = [position for position in self.hidden if position < found.n_spins]
        return hide(found, shown) if shown else found

    def infer(self, data: AnyData, *, inputs: Inputs | None = None, **options: object) -> Posterior | SoftPosterior:
        """The posterior of the hidden spins in new data. The options are those of `infer`."""
        infer = function_for(PARALLEL, "infer")  # it hands the other families on
        network, found = self._predictor().on(self._new_data(data, inputs))
        epochs = epochs_of(found) if isinstance(found, Trials) and options.get("method", "auto") == "auto" else None
        if epochs is None:
            return infer(network, found, **options)
        return epochs.in_whole_layout(infer(network, epochs.trials, **options))

    def score(
        self,
        held_out: AnyData,
        *,
        unit: str = "nats",
        inputs: Inputs | None = None,
        method: str = "auto",
        seed: int | None = None,
        n_particles: int | None = None,
        n_runs: int | None = None,
        **options: object,
    ) -> Score:
        """The log likelihood of new data for each step, given each trial's first row.

        In continuous time it is a log density for each unit of time. That depends on the units of the data, so only
        differences between scores mean anything. Any drift is followed through the new data, from earlier rows alone.

        Args:
            held_out: data with the training data's columns.
            unit: `"nats"` or `"bits"`.
            inputs: its stimulus, unless it is a recording that has one.
            method: `"exact"`, `"particle"`, or `"auto"`, which is exact while that is cheap.
            seed: for the particle filter; by default the fit's.
            n_particles: as in `estimate_log_evidence`.
            n_runs: likewise.
            **options: refused, with the name that was probably meant.
        """
        check_options("score", options, ("unit", "inputs", "method", "seed", "n_particles", "n_runs"))
        given = {"n_particles": n_particles, "n_runs": n_runs}
        particles = {name: value for name, value in given.items() if value is not None}
        seed = self.seed if seed is None else seed
        data = self._new_data(held_out, inputs)
        score = score_network(*self._predictor().on(data), seed, unit, method, particles, by_spin=True)
        if isinstance(data, Trials) and isinstance(self.data, Recording):
            warn_of_extrapolation(self.network, self.data.as_trials(), data)
        if not score.converged:
            warn(
                "This score comes from a particle filter in which too few particles counted, so it is likely too low "
                "by more than its standard error. Raise n_particles in fit.score."
            )
        return score

    def predict(
        self,
        recording: AnyData,
        *,
        held_out: Selection | None = None,
        inputs: Inputs | None = None,
        method: str = "auto",
        n_particles: int = 256,
        seed: int | None = None,
    ) -> Spins:
        """Each entry's probability of +1, given all earlier rows. The hidden spins are summed out.

        Args:
            recording: spins in bins, with the training data's columns.
            held_out: units to predict from the others alone. Their own entries are not read.
            inputs: its stimulus, unless it is a recording that has one.
            method: `"exact"`, `"particle"`, or `"auto"`, which is exact while that is cheap. Units that are held out
                of a fit with history need the particle filter.
            n_particles: of that filter.
            seed: for it; by default the fit's.

        Returns:
            An array shaped like the spins. The first row of a trial or an epoch has nothing before it, and is NaN.

        Examples:
            >>> spins = kp.KineticIsing([[0.0, 0.0], [1.0, 0.0]]).simulate(5000, seed=0)
            >>> kp.fit(spins).predict([[1, 1], [1, 1]])[1].round(decimals=1).tolist()
            [0.5, 0.9]
        """
        data = self._new_trials(recording, inputs)
        units = positions("units", [] if held_out is None else held_out, data.n_columns, data.names or self.data.names)
        units = np.unique(units)
        network, trials = self._on(data.hiding(units))
        chances = chances_of_up(network, trials, units, method, n_particles, self.seed if seed is None else seed)
        return data.restore(np.ascontiguousarray(chances[:, : data.n_columns]))

    def simulate(self, like: AnyData | None = None, *, stable: bool = False, seed: int | None = None) -> Recording:
        """A recording that could have been this one: with its trials, first rows, covariates, gaps and drift.

        Args:
            like: spins in bins. By default the training data.
            stable: make a unit rest for the length of its history, whenever it has fired faster than it ever does in
                that data. This keeps a fit of bursting units from running away.
            seed: fresh by default.

        Examples:
            >>> kp.fit(kp.KineticIsing.random(3, seed=0).simulate(99, seed=0)).simulate(seed=0)
            Recording(3 units, 100 bins)
        """
        data = self._new_trials(self.data if like is None else like, None)
        (spins,) = self._predictor().replicates(data, 1, stream(resolve_seed(seed), "simulate"), stable)
        spins = np.ascontiguousarray(spins[:, : data.n_columns])
        if not stable and has_run_away(spins, runaway_levels(data.values)):
            warn("The simulation ran away: some units stay far more active than in the data. Pass stable=True.")
        return Recording(replace(data, values=spins))

    def edges(self, level: float = 0.95, fdr: float = 0.05, *, progress: bool = False) -> pd.DataFrame:
        """Each coupling with its interval, and a test of whether its source acts on its target at all.

        The errors come from the curvature of the evidence, so they count what the unseen spins leave uncertain. The
        first call costs a second fit and, with unseen spins, some hundreds of E-steps. A significant pair may still
        only share a drive: see `connections`. If the spike times show a fast one, that warns.

        Args:
            level: of the interval from `lower` to `upper`.
            fdr: the false discovery rate at which a pair is `significant`. It is held apart for each `kind`: between
                two `"seen"` spins, from a spin onto itself (`"self"`), and from or onto a `"hidden"` one.
            progress: show a bar on a terminal or in a notebook.

        Returns:
            A row for each ordered pair. `coupling`, `standard_error`, the interval and `p_value` all come from the
            likelihood, and `shrunk` is the network's own value, which serves for prediction. If the fit was given a
            penalty, the first three describe the posterior under it. With history, `p_value` tests the whole filter,
            and `total` is its sum over lags, with an error and an interval. `identified` is false where the data does
            not fix the coupling. A masked pair has no p-value.

        Examples:
            >>> spins = kp.KineticIsing([[0.0, 0.0], [0.5, 0.0]]).simulate(2000, seed=0)
            >>> kp.fit(spins).edges().query("significant")[["source", "target"]].values.tolist()
            [[0, 1]]
        """
        level, fdr = probability("level", level), probability("fdr", fdr)
        table = self._edges(progress).table(level, fdr)
        is_called = table.significant & (table.kind == "seen")
        if is_called.any() and isinstance(self.data, Recording) and shows_a_fast_shared_drive(self.data):
            warn(
                "Many of these units fire together within 10 ms, in both orders, as under a shared drive. The model "
                "takes that for couplings, so a significant pair need not be connected. Use kp.connections(fit).",
                DataWarning,
            )
        return table

    def _at_the_optimum(self) -> tuple[Penalised, np.ndarray, np.ndarray | None]:
        """The objective, the point and, beyond the exact range, a likely path."""
        likelihood = likelihood_of(as_data(self.data), len(self.hidden), self._asked())
        penalised = Penalised(likelihood, FixedPrior.of(likelihood.design, self.penalty), self.seed)
        point = likelihood.point_of(self.network, self.kept_weights or {})
        return penalised, point, likelihood.likely_path(self.posterior)

    def _edges(self, progress: bool = False) -> Edges:
        if self not in _EDGES:
            penalised, point, path = self._at_the_optimum()
            penalised.likelihood.refuse_edges()
            if not self.converged:
                warn(
                    "The fit did not converge, so its errors and tests are rough. Pass it as initial= to go on with it."
                )
            is_given = not self.penalty_from_data
            _EDGES[self] = edges_of(penalised, point, path, of_the_posterior=is_given, progress=progress)
        return _EDGES[self]

    @property
    def drift(self) -> xr.DataArray | None:
        """`(time, spin)`: what drift adds to each field on each training row, or None if the fit has none.

        Its mean over time is zero. A rare unit's rate is multiplied by exp(2 drift). The times are those of the
        recording's own clock, on which trials follow each other.
        """
        if self.drift_basis is None or not isinstance(self.data, Recording):
            return None
        trials = self.data.as_trials()
        require_memory(8.0 * trials.n_rows * self.network.n_spins, "The drift on every row", "Use kp.plot.drift.")
        values = self._predictor().drift_by_cell[self.drift_basis.cells_of(trials)]
        names = list(self.network.names or range(self.network.n_spins))
        return xr.DataArray(values, {"time": trials.clock(), "spin": names}, ("time", "spin"), name="drift")

    @property
    def varying_couplings(self) -> VaryingCouplings | None:
        """The couplings along the variable of `vary_with`, with their errors and a test for each pair; or None."""
        if self.modulation_basis is not None and self not in _VARYING:
            _VARYING[self] = varying_couplings_of(*self._at_the_optimum(), self._edges(), adapts=self.penalty_from_data)
        return _VARYING.get(self)

    def _asked(self) -> Specification:
        basis = None if self.lag_basis is None else self.lag_basis.numpy()
        e_step = "exact" if self.e_step == "exact" else "auto"
        return Specification(
            basis, self.mask, e_step, like=self.network, drift=self.drift_basis, modulation=self.modulation_basis
        )

    def _predictor(self) -> Predictor:
        return Predictor(self.network, self._asked(), self.kept_weights or {}, as_data(self.data))

    def _coordinates(self) -> dict[str, tuple[str, ...]]:
        return {**self.data._coordinates(), **self.network._coordinates()}

    def __repr__(self) -> str:
        last = f", objective={self.history[-1]:.6g}" if len(self.history) else ""
        return (
            f"{type(self).__name__}({self.network}, e_step={self.e_step!r}, iterations={len(self.history)}{last}, "
            f"converged={self.converged})"
        )


@dataclass(frozen=True, repr=False, eq=False)
class Fit(AnyFit):
    """The outcome of `fit`.

    Attributes:
        network: the data's columns in their order, then the further hidden spins.
        posterior: of the unseen entries of the training data, under that network.
        history: the objective after each iteration of the best restart.
        converged: false if the fit was stopped or ran out of iterations. That also warns.
        stopped: whether Ctrl-C or the callback ended it.
        e_step: `"exact"`, `"gibbs"` or `"cavity"`.
        objective: what the history measures. Only the exact one can be compared between fits.
        restarts: the last objective of each restart. If a sparse prior followed, all move as the best one's did.
        hidden: the positions of the hidden spins, columns of NaN included.
        penalty: as given or as the data chose it. Passing it to `fit` gives the same objective again.
        mask: true where a coupling was free, or None if all were.
        data: the training data, with its inputs.
        notes: the warnings that the data raised.
        tolerance: as given; None is the E-step's default.
        max_iterations: likewise.
        seed: the one used.
        penalty_from_data: whether the evidence chose the penalty.
        lag_basis: `(lag, function)`, the basis of the filters, if there is history.
        kept_weights: by the names of their terms, the weights that the network does not show, such as the history's.
        drift_basis: the functions of the `drift`, if there is any. The network is that of the average drift.
        modulation_basis: those of the `varying_couplings`. The network has their mean.
        restart_couplings: `(restart, target, hidden spin)`, those from the hidden spins in each restart but the best.

    Examples:
        >>> spins = kp.KineticIsing.random(4, seed=0).simulate(200, seed=0)
        >>> kp.fit(spins[:, :3], n_hidden=1, seed=0).hidden
        (3,)
    """

    network: KineticIsing
    posterior: Posterior
    history: torch.Tensor
    converged: bool
    stopped: bool
    e_step: str
    objective: str
    restarts: torch.Tensor
    hidden: tuple[int, ...]
    penalty: Penalty
    mask: torch.Tensor | None
    data: Recording
    notes: tuple[str, ...]
    tolerance: float | None
    max_iterations: int | None
    seed: int
    penalty_from_data: bool = added_in_format(2, default=False)
    lag_basis: torch.Tensor | None = added_in_format(2, default=None)
    kept_weights: dict[str, torch.Tensor] | None = added_in_format(3, default=None)
    drift_basis: DriftBasis | None = added_in_format(3, default=None)
    modulation_basis: ModulationBasis | None = added_in_format(3, default=None)
    restart_couplings: torch.Tensor | None = added_in_format(3, default=None)

    def _upgrade(self) -> None:
        """In format 1, only the fit knew of hidden spins that do not come last."""
        earlier = [position for position in self.hidden if position < self.network.n_observed]
        object.__setattr__(self, "network", self.network.replace(also_hidden=earlier))


@dataclass(frozen=True, repr=False, eq=False)
class ContinuousFit(AnyFit):
    """The outcome of `fit` on `Flips` or `Traces`. Its attributes are as in `Fit`.

    `penalty` has a precision for each coupling.
    """

    network: ContinuousNetwork
    posterior: Posterior | SoftPosterior
    history: torch.Tensor
    converged: bool
    stopped: bool
    restarts: torch.Tensor
    hidden: tuple[int, ...]
    penalty: Penalty
    penalty_from_data: bool
    mask: torch.Tensor | None
    data: TimedData
    notes: tuple[str, ...]
    seed: int

    e_step: str = added_in_format(3, default="exact")
    objective: str = added_in_format(3, default=EXACT_OBJECTIVE)
    tolerance: float | None = added_in_format(3, default=None)
    max_iterations: int | None = added_in_format(3, default=None)
    lag_basis: None = added_in_format(3, default=None)
    kept_weights: None = added_in_format(3, default=None)
    drift_basis: None = added_in_format(3, default=None)
    modulation_basis: None = added_in_format(3, default=None)
    restart_couplings: torch.Tensor | None = added_in_format(3, default=None)

    _since_format: ClassVar = 2


class GlauberFit(ContinuousFit):
    """The outcome of `fit` on `Flips`: a `Glauber` network, and the attributes and methods of a `Fit`.

    Examples:
        >>> fit = kp.fit(kp.Glauber.random(3, rate=5.0, seed=0).simulate(500.0, seed=0), seed=0)
        >>> round(fit.network.rate.item())
        5
    """

    family: ClassVar = "glauber"


class SoftFit(ContinuousFit):
    """The outcome of `fit` on `Traces`: a `SoftSpins` network, and the attributes and methods of a `Fit`.

    Examples:
        >>> fit = kp.fit(kp.SoftSpins.random(2, noise=3.0, seed=0).simulate(200.0, seed=0), seed=0)
        >>> fit.network.noise.round().tolist()
        [3.0, 3.0]
    """

    family: ClassVar = "soft"


FITS: dict[str, Callable[..., Fit | GlauberFit | SoftFit]] = {PARALLEL: Fit, "glauber": GlauberFit, "soft": SoftFit}


def check_fit(fit: object) -> Fit:
    """Refuse what is not a fit."""
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a Fit, but got {type(fit).__name__}. Pass the result of fit.")
    return fit


def check_any_fit(fit: object) -> AnyFit:
    """Refuse what is not a fit of some family."""
    return fit if isinstance(fit, ContinuousFit) else check_fit(fit)
