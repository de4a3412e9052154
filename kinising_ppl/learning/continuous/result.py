"""A fitted network in continuous time."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import torch

from kinising_ppl.core.data.continuous import TimedData, as_timed
from kinising_ppl.core.results import Result
from kinising_ppl.inference.dispatch import infer
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.inference.soft.posterior import SoftPosterior
from kinising_ppl.learning.priors import Penalty
from kinising_ppl.learning.scoring import Score
from kinising_ppl.models.continuous import ContinuousNetwork

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class ContinuousFit(Result):
    """The outcome of `fit` on `Flips` or `Traces`. Its attributes are as in `Fit`.

    `penalty` has a precision for each coupling. If the data chose it, `history` steps where it changed.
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

    objective: ClassVar[str] = "penalised log evidence"
    _since_format: ClassVar = 2
    _axes: ClassVar = {"history": ("iteration",), "restarts": ("restart",), "mask": ("target", "source")}

    def infer(self, data: TimedData, **options: Any) -> Posterior | SoftPosterior:
        """The posterior of the hidden spins in new data. The options are those of `infer`."""
        return infer(self.network, data, **options)  # type: ignore[arg-type]

    def score(self, held_out: TimedData, *, unit: str = "nats") -> Score:
        """The log density of new data for each unit of time, given each trial's first state.

        A density depends on the units of the data, so only differences between scores mean anything.
        """
        from kinising_ppl.learning.continuous.scoring import score_network

        return score_network(self.network, as_timed(held_out), unit)

    def edges(self, level: float = 0.95, fdr: float = 0.05, *, progress: bool = False) -> "pd.DataFrame":
        """The table of `Fit.edges`. With unseen spins, the first call costs a gradient for each parameter."""
        from kinising_ppl.learning.continuous.edges import errors_and_tests
        from kinising_ppl.learning.uncertainty import edges, significance

        level = significance.probability("level", level)
        fdr = significance.probability("fdr", fdr)
        if "_errors_and_tests" not in vars(self):
            vars(self)["_errors_and_tests"] = errors_and_tests(self, progress)
        return edges.at_levels(vars(self)["_errors_and_tests"], level, fdr)

    def _coordinates(self) -> dict[str, tuple[str, ...]]:
        return {**self.data._coordinates(), **self.network._coordinates()}

    def __repr__(self) -> str:
        progress = f"iterations={len(self.history)}, objective={self.history[-1]:.6g}, converged={self.converged}"
        return f"{type(self).__name__}({self.network}, {progress})"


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


FITS: dict[str, type[ContinuousFit]] = {"glauber": GlauberFit, "soft": SoftFit}
