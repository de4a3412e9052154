"""The prior over a network: one law for each block of parameters.

A fit finds the mode of the posterior under it, and a sampler draws from that posterior. `Penalty` is how a user spells
a prior for `fit`, and the arguments of `sample_couplings` are the other spelling.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import ClassVar

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers, one_of, positive_number, real_number, real_tensor
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.results import Result, added_in_format
from kinising_ppl.learning.lags import History
from kinising_ppl.learning.laws import Horseshoe, Laplace, Law, Normal, Sites, UnknownStrength

METHODS = ("nuts", "gibbs", "laplace", "svi")  # of drawing from a posterior
PRIORS = ("normal", "hierarchical", "laplace", "horseshoe")
_HELD_AT_ZERO = 1e6  # the precision with which a sampler's starting fit holds the biases there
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

    Examples:
        >>> kp.Penalty(couplings=100.0, self_couplings=10.0)
        Penalty(couplings=100, self_couplings=10, biases=0, input_weights=1, kind='gaussian')
    """

    couplings: float | torch.Tensor = DEFAULT_PENALTY
    self_couplings: float | None = None
    biases: float = 0.0
    input_weights: float | torch.Tensor = 1.0
    kind: str = "gaussian"
    history: float | torch.Tensor | None = added_in_format(2, default=None)
    self_history: float | torch.Tensor | None = added_in_format(2, default=None)
    from_hidden: float | None = added_in_format(2, default=None)
    onto_hidden: float | None = added_in_format(2, default=None)

    _axes: ClassVar = {
        "couplings": ("target", "source"),
        "input_weights": ("input",),
        "history": ("function",),
        "self_history": ("function",),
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

    def _format_version(self) -> int:
        has_arrays = any(isinstance(value, torch.Tensor) for value in self._fields().values())
        return max(super()._format_version(), 2 if has_arrays or self.kind == "group" else 1)

    def _among(self, spins: np.ndarray) -> Penalty:
        """The penalty for a network of these spins alone."""
        if isinstance(self.couplings, torch.Tensor):
            return replace(self, couplings=self.couplings[spins][:, spins])
        return self


def as_penalty(penalty: float | Numbers | Penalty) -> Penalty:
    """A number, an array or a `Penalty`, with the default for self-couplings filled in."""
    given = penalty if isinstance(penalty, Penalty) else Penalty(penalty)  # type: ignore[arg-type]
    if given.self_couplings is None and isinstance(given.couplings, float):
        return replace(given, self_couplings=given.couplings)
    return given


def _spread(penalty: float | torch.Tensor, shape: tuple[int, ...], name: str) -> np.ndarray:
    if isinstance(penalty, torch.Tensor) and penalty.shape != shape:
        raise InputError(
            f"The penalty on {name} must be a number or have shape {shape}, but has {tuple(penalty.shape)}."
        )
    return np.broadcast_to(np.asarray(penalty), shape).copy()


def _history_precision(penalty: Penalty, of_couplings: np.ndarray, seen: np.ndarray, n_functions: int) -> np.ndarray:
    """`(target, seen source * function)`."""
    precision = np.repeat(of_couplings[:, seen, None], n_functions, axis=2)
    if penalty.kind == "group":
        precision[:] = 0
    if penalty.history is not None:
        precision[:] = _spread(penalty.history, (n_functions,), "history")
    if penalty.self_history is not None:
        precision[seen, np.arange(len(seen))] = _spread(penalty.self_history, (n_functions,), "self_history")
    return precision.reshape(len(precision), -1)


@dataclass(frozen=True)
class Prior:
    """The law of each block of `Parameters`, by the block's name."""

    n_spins: int
    n_inputs: int
    laws: dict[str, Law]

    @classmethod
    def from_penalty(cls, penalty: Penalty, is_seen: np.ndarray, input_scales: np.ndarray, n_functions: int) -> Prior:
        """The prior of a fit, whose regressors are the history and then the inputs, each divided by its scale."""
        n_spins = len(is_seen)
        weights = _spread(penalty.couplings, (n_spins, n_spins), "couplings")
        if penalty.self_couplings is not None:
            np.fill_diagonal(weights, penalty.self_couplings)
        if penalty.onto_hidden is not None:
            weights[np.ix_(~is_seen, is_seen)] = penalty.onto_hidden
        if penalty.from_hidden is not None:
            weights[:, ~is_seen] = penalty.from_hidden
        blocks = [np.empty((n_spins, 0))]
        if n_functions:
            blocks.append(_history_precision(penalty, weights, np.flatnonzero(is_seen), n_functions))
        if len(input_scales):
            of_inputs = _spread(penalty.input_weights, input_scales.shape, "input_weights") / input_scales**2
            blocks.append(np.tile(of_inputs, (n_spins, 1)))
        of_regressors = np.hstack(blocks)
        laws = {
            "couplings": Law(precision=weights) if penalty.kind == "gaussian" else Law(lasso=weights),
            "biases": Law(precision=penalty.biases),
            "input_weights": Law(precision=of_regressors),
        }
        return cls(n_spins, of_regressors.shape[1], laws)

    @classmethod
    def from_scales(
        cls,
        n_spins: int,
        n_inputs: int,
        history: History | None = None,
        *,
        kind: str,
        coupling_strength: float,
        bias_scale: float,
        input_scale: float,
    ) -> Prior:
        """The prior of a sampler. `kind` names the law of the couplings, whose typical size is k / sqrt(N).

        The weights of the history are normal, and each function of the basis adds a filter of that typical length.
        """
        strength = positive_number("coupling_strength", coupling_strength)
        bias_scale = real_number("bias_scale", bias_scale, 0)
        input_scale = positive_number("input_scale", input_scale)
        precision = n_spins / strength**2
        scale = strength / math.sqrt(n_spins)
        of_couplings = {
            "normal": Normal(precision, scale=scale),
            "hierarchical": UnknownStrength(precision, median=strength),
            "laplace": Laplace(precision, scale=scale),
            "horseshoe": Horseshoe(precision, median=strength),
        }
        scales = np.full(n_inputs, input_scale)
        if history is not None:
            lengths = np.linalg.norm(history.basis, axis=0)
            scales = np.append(np.tile(scale / np.where(lengths > 0, lengths, 1), history.n_sources), scales)
        laws = {
            "couplings": of_couplings[one_of("prior", kind, PRIORS)],
            "biases": Normal(bias_scale**-2, scale=bias_scale) if bias_scale else Law(_HELD_AT_ZERO),
            "input_weights": Normal(scales**-2, scale=scales),
        }
        return cls(n_spins, len(scales), laws)

    def penalties(self) -> tuple[Parameters, Parameters]:
        """The precision and the L1 weight of each parameter."""
        precision = Parameters.full(self.n_spins, self.n_inputs)
        lasso = Parameters.full(self.n_spins, self.n_inputs)
        for name in precision.blocks():
            precision.blocks()[name][:] = self.laws[name].precision
            lasso.blocks()[name][:] = self.laws[name].lasso
        return precision, lasso

    def sample(self) -> Sites:
        """The prior as a Pyro program. `blocks` turns its sites into a network's tensors."""
        sites: Sites = {}
        for name, block in Parameters.full(self.n_spins, self.n_inputs).blocks().items():
            sites |= self.laws[name].sample(name, block.shape)
        return sites

    def blocks(self, sites: Sites) -> dict[str, torch.Tensor]:
        """The blocks that are not held at zero, from sites that may have batch axes."""
        values = {name: law.value(name, sites) for name, law in self.laws.items()}
        return {name: value for name, value in values.items() if value is not None}

    def draw(self) -> Sites:
        """Run the program, and return the blocks, with k if it was drawn."""
        sites = self.sample()
        return self.blocks(sites) | {name: value for name, value in sites.items() if name == "coupling_strength"}

    def sites_at(self, parameters: Parameters) -> Sites:
        """Values of the sites that give about these parameters."""
        sites: Sites = {}
        for name, block in parameters.blocks().items():
            sites |= self.laws[name].sites_at(name, torch.from_numpy(block.copy()))
        return sites
