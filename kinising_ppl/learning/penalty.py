"""How a user spells the prior of a fit."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import ClassVar, cast

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers, one_of, real_number, real_tensor
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.results import Result

DEFAULT_PENALTY = 2.0


@dataclass(frozen=True, repr=False, eq=False)
class Penalty(Result):
    """A fit maximises the total log evidence less `penalty / 2` times the sum of squares of each kind of parameter.

    A penalty is the precision of a Gaussian prior, 1 / sd^2. The random ensemble has N / k^2.

    Attributes:
        couplings: for those between different spins. An `(N, N)` array gives each its own.
        self_couplings: by default, the same.
        biases: a hidden spin, or a unit that never changes, gets at least 0.1, as its bias could grow without end.
        input_weights: one for all of them, or one for each input.
        kind: `"gaussian"`, or `"l1"`, which takes `penalty * sum |J|` off for the couplings and sets many to zero.
            Or `"group"`, which takes off the penalty times the Euclidean length of each pair's coupling and history
            weights, and sets whole filters to zero. Without history, that is L1.
        history: on the weights of another spin's history, for all basis functions or for each. It is always Gaussian,
            and by default that of the couplings, or zero beside the group penalty.
        self_history: likewise for a spin's own history; by default `history`, or else that of the self-couplings.
        from_hidden: for the couplings from hidden spins, if it differs.
        onto_hidden: for those from seen spins onto hidden ones, if it differs.
        pair_factors: `(N, N)`, which multiply the Gaussian penalty on all the weights of each pair. The evidence sets
            them for a sparse network: a real coupling gets a small one, and an absent one a large one.
        varying_couplings: with `vary_with`, on the weights by which the couplings vary, for all functions or for each.
            By default, all functions together vary a coupling by as much as its own penalty allows.
        varying_biases: likewise for the biases, which vary along with them.

    Examples:
        >>> kp.Penalty(couplings=100.0, self_couplings=10.0)
        Penalty(couplings=100, self_couplings=10, biases=0, input_weights=1, kind='gaussian')
    """

    couplings: float | torch.Tensor = DEFAULT_PENALTY
    self_couplings: float | None = None
    biases: float = 0.0
    input_weights: float | torch.Tensor = 1.0
    kind: str = "gaussian"
    history: float | torch.Tensor | None = None
    self_history: float | torch.Tensor | None = None
    from_hidden: float | None = None
    onto_hidden: float | None = None
    pair_factors: torch.Tensor | None = None
    varying_couplings: float | torch.Tensor | None = None
    varying_biases: float | torch.Tensor | None = None

    _axes: ClassVar = {
        "couplings": ("target", "source"),
        "pair_factors": ("target", "source"),
        "input_weights": ("input",),
        "history": ("function",),
        "self_history": ("function",),
        "varying_couplings": ("varying_function",),
        "varying_biases": ("varying_function",),
    }

    def __post_init__(self) -> None:
        one_of("The kind of penalty", self.kind, ("gaussian", "l1", "group"))
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name == "kind" or (value is None and field.default is None):
                continue
            label = f"The penalty on {field.name}"
            if field.name in self._axes and np.ndim(value) == len(self._axes[field.name]):
                object.__setattr__(self, field.name, real_tensor(label, value, 0).detach())
            else:
                object.__setattr__(self, field.name, real_number(label, value, 0))

    def _on_pairs(self, is_seen: np.ndarray) -> np.ndarray:
        """`(target, source)`: the penalty on each coupling, of whichever kind it is."""
        weights = spread_out(self.couplings, (len(is_seen),) * 2, "couplings")
        if self.self_couplings is not None:
            np.fill_diagonal(weights, self.self_couplings)
        if self.onto_hidden is not None:
            weights[np.ix_(~is_seen, is_seen)] = self.onto_hidden
        if self.from_hidden is not None:
            weights[:, ~is_seen] = self.from_hidden
        return weights

    def _among(self, spins: np.ndarray) -> Penalty:
        """The penalty for a network of these spins alone."""
        couplings, factors = self.couplings, self.pair_factors
        return replace(
            self,
            couplings=couplings[spins][:, spins] if isinstance(couplings, torch.Tensor) else couplings,
            pair_factors=factors[spins][:, spins] if isinstance(factors, torch.Tensor) else factors,
        )

    def _factors(self, n_spins: int) -> np.ndarray | None:
        """`pair_factors`, which may have been chosen with more or fewer of the last, hidden spins."""
        if self.pair_factors is None:
            return None
        n_given = len(self.pair_factors) if np.ndim(self.pair_factors) else n_spins
        given = spread_out(self.pair_factors, (n_given, n_given), "pair_factors")
        return np.pad(given, (0, max(n_spins - n_given, 0)), constant_values=1)[:n_spins, :n_spins]


def as_penalty(penalty: float | Numbers | Penalty) -> Penalty:
    """A number, an array or a `Penalty`, with the default for self-couplings filled in."""
    given = penalty if isinstance(penalty, Penalty) else Penalty(cast(torch.Tensor, penalty))  # it checks that
    if given.self_couplings is None and isinstance(given.couplings, float):
        return replace(given, self_couplings=given.couplings)
    return given


def spread_out(penalty: float | torch.Tensor, shape: tuple[int, ...], name: str) -> np.ndarray:
    """One number or an array, as an array of this shape."""
    if isinstance(penalty, torch.Tensor) and penalty.shape != shape:
        raise InputError(
            f"The penalty on {name} must be a number or have shape {shape}, but has {tuple(penalty.shape)}."
        )
    return np.broadcast_to(np.asarray(penalty), shape).copy()
