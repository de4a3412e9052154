"""A fitted network with its data and its history."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import torch

from kinising_ppl.core.checks import check_options, listing
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import Inputs, SpinData, Trials, as_trials
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.results import Result, added_in_format
from kinising_ppl.inference.dispatch import infer
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.learning.epochs import epochs_of
from kinising_ppl.learning.priors import Penalty
from kinising_ppl.learning.scoring import Score, score_network
from kinising_ppl.models.parallel.network import KineticIsing

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """The outcome of `fit`.

    Attributes:
        network: the data's columns in their order, then the further hidden spins.
        posterior: of the unseen entries of the training data, under that network.
        history: the objective after each iteration of the best restart.
        converged: false if the fit was stopped or ran out of iterations. That also warns.
        stopped: whether Ctrl-C or the callback ended it.
        e_step: `"exact"`, `"gibbs"` or `"cavity"`.
        objective: what the history measures. Only the exact one can be compared between fits.
        restarts: the last objective of each restart.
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

    _axes: ClassVar = {
        "history": ("iteration",),
        "restarts": ("restart",),
        "mask": ("target", "source"),
        "lag_basis": ("basis_lag", "function"),
    }

    def _upgrade(self) -> None:
        """In format 1, only the fit knew of hidden spins that do not come last."""
        earlier = [position for position in self.hidden if position < self.network.n_observed]
        object.__setattr__(self, "network", self.network.replace(also_hidden=earlier))

    def as_seen(self, data: SpinData, inputs: Inputs | None = None) -> Trials:
        """New data with the fit's hidden spins hidden, wherever they stand."""
        trials = as_trials(data, inputs)
        earlier = [position for position in self.network.also_hidden if position < trials.n_columns]
        return trials.hiding(earlier) if earlier else trials

    def infer(self, data: SpinData, *, inputs: Inputs | None = None, **options: Any) -> Posterior:
        """The posterior of the hidden spins in new data. The options are those of `infer`."""
        trials = self._with_the_same_inputs(as_trials(data, inputs))
        epochs = None if options.get("method", "auto") != "auto" else epochs_of(trials)
        if epochs is None:
            return infer(self.network, trials, **options)
        return epochs.in_whole_layout(infer(self.network, epochs.trials, **options))

    def _with_the_same_inputs(self, trials: Trials) -> Trials:
        ours = self.data.input_names
        if ours and trials.input_names and ours != trials.input_names:
            raise InputError(
                f"The fit's inputs are {listing(ours)}, but the data's are {listing(trials.input_names)}. "
                "Add the same covariates in the same order."
            )
        return trials

    def score(
        self,
        held_out: SpinData,
        *,
        unit: str = "nats",
        inputs: Inputs | None = None,
        method: str = "auto",
        seed: int | None = None,
        **options: Any,
    ) -> Score:
        """The log likelihood of new data for each step, given each trial's first row.

        Args:
            held_out: data with the training data's columns.
            unit: `"nats"` or `"bits"`.
            inputs: its stimulus, unless it is a recording that has one.
            method: `"exact"`, `"particle"`, or `"auto"`, which is exact while that is cheap.
            seed: for the particle filter; by default the fit's.
            **options: `n_particles` and `n_runs` of `estimate_log_evidence`.
        """
        check_options("score", options, ("unit", "inputs", "method", "seed", "n_particles", "n_runs"))
        trials = self._with_the_same_inputs(as_trials(held_out, inputs))
        seed = self.seed if seed is None else seed
        score = score_network(self.network, trials, seed, unit, method, options, by_spin=True)
        if not score.converged:
            warn(
                "This score comes from a particle filter in which too few particles counted, so it is likely too low "
                "by more than its standard error. Raise n_particles in fit.score."
            )
        return score

    def edges(self, level: float = 0.95, fdr: float = 0.05, *, progress: bool = False) -> "pd.DataFrame":
        """Each coupling with its error, and a test of whether its source acts on its target at all.

        The errors come from the curvature of the evidence, so they count what the unseen spins leave uncertain. With
        unseen spins the first call costs some hundreds of E-steps. A significant pair may still only share a drive:
        see `screen_connections`.

        Args:
            level: of the interval from `lower` to `upper`.
            fdr: the false discovery rate at which a pair is `significant`. It is held apart for each `kind`: between
                two `"seen"` spins, from a spin onto itself (`"self"`), and from or onto a `"hidden"` one.
            progress: show a bar on a terminal or in a notebook.

        Returns:
            A row for each ordered pair. `coupling`, `standard_error` and the interval describe the posterior under the
            fit's penalty. `p_value` and `q_value` do without that penalty, and test the pair's whole filter. With
            history, `total` and `total_error` are for the filter's sum over lags. A masked pair has no p-value.

        Examples:
            >>> spins = kp.KineticIsing([[0.0, 0.0], [0.5, 0.0]]).simulate(2000, seed=0)
            >>> kp.fit(spins).edges().query("significant")[["source", "target"]].values.tolist()
            [[0, 1]]
        """
        from kinising_ppl.learning.uncertainty import edges, significance

        level = significance.probability("level", level)
        fdr = significance.probability("fdr", fdr)
        if "_errors_and_tests" not in vars(self):
            vars(self)["_errors_and_tests"] = edges.errors_and_tests(self, progress)
        return edges.at_levels(vars(self)["_errors_and_tests"], level, fdr)

    def _coordinates(self) -> dict[str, tuple[str, ...]]:
        return {**self.data._coordinates(), **self.network._coordinates()}

    def __repr__(self) -> str:
        last = f", objective={self.history[-1]:.6g}" if len(self.history) else ""
        return (
            f"Fit({self.network}, e_step={self.e_step!r}, iterations={len(self.history)}{last}, "
            f"converged={self.converged})"
        )


def check_fit(fit: object) -> Fit:
    """Refuse what is not a fit."""
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a Fit, but got {type(fit).__name__}. Pass the result of fit.")
    return fit
