"""A fitted network with its data and its history."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import ClassVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from kinising_ppl.analysis.drive.confounding import UnseenDrive
from kinising_ppl.analysis.edges.table import edges_of, edges_with_warnings
from kinising_ppl.analysis.forecast import DEFAULT_PATHS, Forecast, forecast, of_blank_last_rows
from kinising_ppl.analysis.one_step import chances_of_up
from kinising_ppl.analysis.varying import VaryingCouplings, varying_couplings_of
from kinising_ppl.core.checks import check_options, require_memory
from kinising_ppl.core.data.any_family import AnyData, as_data
from kinising_ppl.core.data.continuous import TimedData, hide
from kinising_ppl.core.data.layout import Spins
from kinising_ppl.core.data.recording import Recording, Selection, positions
from kinising_ppl.core.data.trials import Inputs, SpinData, Trials
from kinising_ppl.core.errors import warn
from kinising_ppl.core.families import PARALLEL
from kinising_ppl.core.seeds import resolve_seed, stream
from kinising_ppl.core.significance import probability
from kinising_ppl.evaluation.scoring import Score, score_fit
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.inference.soft.posterior import SoftPosterior
from kinising_ppl.inference.verbs import infer_any
from kinising_ppl.learning.epochs import epochs_of
from kinising_ppl.learning.fitted import BinnedModel, FittedModel, TimedModel
from kinising_ppl.models.network import Clamp
from kinising_ppl.models.parallel.runaway import has_run_away, runaway_levels


class AnyFit(FittedModel):
    """What the fits of all families can do. `Fit` describes the attributes."""

    def as_seen(self, data: AnyData, inputs: Inputs | None = None) -> Trials | TimedData:
        """New data with the fit's hidden spins hidden, wherever they stand."""
        found = as_data(data, inputs, self.network.family, self.network.emission)
        if isinstance(found, Trials):
            earlier = [position for position in self.network.also_hidden if position < found.n_columns]
            return found.hiding(earlier) if earlier else found
        shown = [position for position in self.hidden if position < found.n_spins]
        return hide(found, shown) if shown else found

    def infer(self, data: AnyData, *, inputs: Inputs | None = None, **options: object) -> Posterior | SoftPosterior:
        """The posterior of the hidden spins in new data. The options are those of `infer`."""
        network, found = self.predictor.on(self.new_data(data, inputs))
        epochs = epochs_of(found) if isinstance(found, Trials) and options.get("method", "auto") == "auto" else None
        if epochs is None:
            return infer_any(network, found, **options)
        return epochs.in_whole_layout(cast(Posterior, infer_any(network, epochs.trials, **options)))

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
        return score_fit(self, self.new_data(held_out, inputs), unit, method, seed, particles)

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
        """Each entry's probability of +1, or its mean count, given all earlier rows. The hidden spins are summed out.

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
            Blank rows at the end of a single trial get their `forecast`.

        Examples:
            >>> spins = kp.KineticIsing([[0.0, 0.0], [1.0, 0.0]]).simulate(5000, seed=0)
            >>> kp.fit(spins).predict([[1, 1], [1, 1]])[1].round(decimals=1).tolist()
            [0.5, 0.9]
        """
        data = self.new_trials(recording, inputs)
        units = positions("units", [] if held_out is None else held_out, data.n_columns, data.names or self.data.names)
        units = np.unique(units)
        network, trials = self.predictor.in_bins(data.hiding(units))
        seed = self.seed if seed is None else seed
        chances = chances_of_up(network, trials, units, method, n_particles, seed)
        if np.isnan(chances[-1]).all() and not len(units):
            ahead = of_blank_last_rows(self, data, seed)
            chances[len(chances) - len(ahead) :] = ahead
        return data.restore(np.ascontiguousarray(chances[:, : data.n_columns]))

    def forecast(
        self,
        past: SpinData | None,
        n_steps: int,
        inputs: Inputs | None = None,
        clamp: Clamp | None = None,
        seed: int | None = None,
        *,
        n_paths: int = DEFAULT_PATHS,
    ) -> Forecast:
        """What happens after some data, at any size, with hidden spins, history and inputs. Drift keeps its last value.

        Args:
            past: spins in bins, whose last trial goes on. None is the training data. If the fit has inputs, pass a
                `Recording` that has them.
            n_steps: to look ahead.
            inputs: `(n_steps, n_inputs)`, for the steps ahead.
            clamp: spins to hold from the next step on, as in `KineticIsing.simulate`. They may be hidden ones.
            seed: fresh by default.
            n_paths: to simulate. The error of `mean` is at most 0.5 over the root of this.

        Examples:
            >>> fit = kp.fit(kp.KineticIsing([[0.0, 0.0], [1.0, 0.0]]).simulate(5000, seed=0))
            >>> fit.forecast([[1, 1]], 2, clamp={0: -1}).mean.round(decimals=1).tolist()
            [[0.0, 0.9], [0.0, 0.1]]
        """
        return forecast(self, past, n_steps, inputs, clamp, n_paths, resolve_seed(seed))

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
        data = self.new_trials(like)
        drawn = self.predictor.replicator(data)(stream(resolve_seed(seed), "simulate"), stable=stable)
        drawn = drawn.only(np.arange(data.n_columns))
        if not stable and has_run_away(drawn.events, 0, drawn.n_rows, runaway_levels(data)):
            warn("The simulation ran away: some units stay far more active than in the data. Pass stable=True.")
        return Recording(replace(data, values=drawn.values, counts=drawn.counts))

    def edges(
        self, level: float = 0.95, fdr: float = 0.05, *, executor: Executor | None = None, progress: bool = False
    ) -> pd.DataFrame:
        """Each coupling with its interval, and a test of whether its source acts on its target at all.

        The errors come from the curvature of the evidence, so they count what the unseen spins leave uncertain. The
        first call costs a second fit and, with unseen spins, some hundreds of E-steps. Estimates, intervals and
        tests allow for any `unseen_drive`. `connections` also uses the spike times.

        Args:
            level: of the interval from `lower` to `upper`.
            fdr: the false discovery rate at which a pair is `significant`. It is held apart for each `kind`: between
                two `"seen"` spins, from a spin onto itself (`"self"`), and from or onto a `"hidden"` one.
            executor: as in `fit`. With hundreds of units, its workers share out the second fit.
            progress: show a bar on a terminal or in a notebook.

        Returns:
            A row for each ordered pair. `coupling`, `standard_error`, the interval and `p_value` all come from the
            likelihood, and `shrunk` is the network's own value, which serves for prediction.
            With history, `p_value` tests the whole filter,
            and `total` is its sum over lags, with an error and an interval. `identified` is false where the data does
            not fix the coupling. `undecided` says why a row can make no call, or is empty.
            A masked pair has no p-value.

        Examples:
            >>> spins = kp.KineticIsing([[0.0, 0.0], [0.5, 0.0]]).simulate(2000, seed=0)
            >>> kp.fit(spins).edges().query("significant")[["source", "target"]].values.tolist()
            [[0, 1]]
        """
        level, fdr = probability("level", level), probability("fdr", fdr)
        return edges_with_warnings(self, progress, executor).table(level, fdr)

    @property
    def unseen_drive(self) -> UnseenDrive:
        """What drives the seen spins together and is not in the model: its `rank`, `loadings` and `p_value`.

        The rank is 0 if there is none. The first use costs as much as `edges`, which allows for this drive.

        Examples:
            >>> network = kp.KineticIsing(np.outer(np.ones(6), [0, 0, 0, 0, 0, 0.7]))
            >>> kp.fit(network.simulate(3000, seed=0)[:, :5]).unseen_drive.rank
            1
        """
        return self.answer(edges_of).drive

    @property
    def drift(self) -> xr.DataArray | None:
        """`(time, spin)`: what drift adds to each field on each training row, or None if the fit has none.

        Its mean over time is zero. A rare spin's rate is multiplied by exp(2 drift), and a count's by exp(drift).
        The times are those of the
        recording's own clock, on which trials follow each other.
        """
        if self.drift_basis is None or not isinstance(self.data, Recording):
            return None
        trials = self.data.as_trials()
        require_memory(8.0 * trials.n_rows * self.network.n_spins, "The drift on every row", "Use kp.plot.drift.")
        values = self.predictor.drift_by_cell[self.drift_basis.cells_of(trials)]
        names = list(self.network.names or range(self.network.n_spins))
        return xr.DataArray(values, {"time": trials.clock(), "spin": names}, ("time", "spin"), name="drift")

    @property
    def varying_couplings(self) -> VaryingCouplings | None:
        """The couplings along the variable of `vary_with`, with their errors and a test for each pair; or None."""
        return None if self.modulation_basis is None else self.answer(varying_couplings_of)

    def _coordinates(self) -> dict[str, tuple[str, ...]]:
        return {**self.data._coordinates(), **self.network._coordinates()}

    def __repr__(self) -> str:
        last = f", objective={self.history[-1]:.6g}" if len(self.history) else ""
        return (
            f"{type(self).__name__}({self.network}, e_step={self.e_step!r}, iterations={len(self.history)}{last}, "
            f"converged={self.converged})"
        )


class Fit(AnyFit, BinnedModel):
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
        penalty: as given or as the data chose it. Passing it to `fit` gives the same fit again.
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

    def _upgrade(self) -> None:
        """In format 1, only the fit knew of hidden spins that do not come last."""
        earlier = [position for position in self.hidden if position < self.network.n_observed]
        object.__setattr__(self, "network", self.network.replace(also_hidden=earlier))


class GlauberFit(AnyFit, TimedModel):
    """The outcome of `fit` on `Flips`: a `Glauber` network, and the attributes and methods of a `Fit`.

    Examples:
        >>> fit = kp.fit(kp.Glauber.random(3, rate=5.0, seed=0).simulate(500.0, seed=0), seed=0)
        >>> round(fit.network.rate.item())
        5
    """

    family: ClassVar = "glauber"


class SoftFit(AnyFit, TimedModel):
    """The outcome of `fit` on `Traces`: a `SoftSpins` network, and the attributes and methods of a `Fit`.

    Examples:
        >>> fit = kp.fit(kp.SoftSpins.random(2, noise=3.0, seed=0).simulate(200.0, seed=0), seed=0)
        >>> fit.network.noise.round().tolist()
        [3.0, 3.0]
    """

    family: ClassVar = "soft"


FITS: dict[str, Callable[..., Fit | GlauberFit | SoftFit]] = {PARALLEL: Fit, "glauber": GlauberFit, "soft": SoftFit}
