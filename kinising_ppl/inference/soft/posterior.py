"""What inference on soft spins returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import torch

from kinising_ppl.core.data.layout import Layout, Spins, flat_rows, starts_and_shape
from kinising_ppl.core.results import Result

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class SoftPosterior(Result):
    """Soft spins, given the seen values. Arrays have the data's layout and all N columns.

    Attributes:
        mean: a seen entry keeps its value, unless there is reading noise.
        variance: zero for an entry that was read exactly.
        unseen: true where the data has no value.
        row_times: of the rows, with all trials end to end.
        method: `"exact"` or `"laplace"`; or `"filter"`, if each row is given only the rows up to it.
        log_evidence: the log density of the seen values in each trial. None after filtering.
        approximate: true for tanh, where the mean is the most probable path.
        converged: false if that path was not found. That also warns.
        names: of the spins, if they have any.

    Examples:
        >>> network = kp.SoftSpins(torch.zeros(2, 2), n_hidden=1)
        >>> kp.infer(network, kp.Traces([[0.3]], [0.0])).variance.round(decimals=6).tolist()  # noise^2 / (2 leak)
        [[0.0, 0.5]]
    """

    mean: Spins
    variance: Spins
    unseen: Spins
    row_times: np.ndarray
    method: str
    log_evidence: torch.Tensor | None
    approximate: bool
    converged: bool
    names: tuple[str, ...] | None

    family: ClassVar = "soft"
    _axes: ClassVar = {
        **dict.fromkeys(("mean", "variance", "unseen"), ("trial", "time", "spin")),
        "log_evidence": ("trial",),
        "row_times": ("row",),
    }

    @property
    def layout(self) -> Layout:
        """Where each trial lies among the rows."""
        starts, shape = starts_and_shape(self.unseen)
        return Layout(starts=starts, shape=shape, names=self.names, times=self.row_times)

    @property
    def times(self) -> Spins:
        """`row_times` in the data's layout."""
        return self.layout.per_row(self.row_times)

    @property
    def expected_error(self) -> torch.Tensor:
        """The mean variance of the unseen entries, which is the expected squared error; or 0 if there are none."""
        variances = flat_rows(self.variance)[flat_rows(self.unseen)]
        return variances.sum() / max(len(variances), 1)

    def to_dataframe(self) -> pd.DataFrame:
        """The mean and the standard deviation of each spin that is ever uncertain, by trial and time."""
        import pandas as pd

        layout = self.layout
        means = flat_rows(self.mean).numpy()
        deviations = flat_rows(self.variance).sqrt().numpy()
        table = {"trial": np.repeat(np.arange(layout.n_trials), layout.lengths)} if layout.shape != () else {}
        table["time"] = self.row_times
        index = list(table)
        for spin in np.flatnonzero(deviations.any(0)):
            name = self.names[spin] if self.names else f"spin {spin}"
            table |= {f"{name} mean": means[:, spin], f"{name} sd": deviations[:, spin]}
        return pd.DataFrame(table).set_index(index)

    def _coordinates(self) -> dict[str, tuple[str, ...]]:
        return {"spin": self.names} if self.names else {}
