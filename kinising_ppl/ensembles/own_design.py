"""An ensemble whose networks, or whose pattern of unseen entries, come from the user."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, cast

import numpy as np

from kinising_ppl.core.checks import Numbers, listing, real_number, real_tensor
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.families import FAMILIES, PARALLEL, Verb
from kinising_ppl.core.seeds import child_seed, stream
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.ensembles.design import Design
from kinising_ppl.inference.custom import name_of
from kinising_ppl.models.network import Network

NetworkFunction = Callable[..., Network | Numbers]
Unseen = float | Numbers | Callable[..., Numbers]
FURTHER_SETTINGS = (
    "bias",
    "self_coupling",
    "network",
    "unseen",
    "model",
    "duration",
    "step",
    "assumed_strength",
    "correlation",
    "in_degree",
)
_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
_PLAIN = {"rate": 1.0, "leak": 1.0, "noise": 1.0, "activation": "linear"}
_ABSENT = ("input_weights", "lagged_couplings", "reading_noise")
_OFFERED = ("n_spins", "n_observed", "n_hidden", "n_steps", "coupling_strength", "symmetry")
_SPELLINGS = {"rng": "generator", "random_state": "generator", "n": "n_spins", "N": "n_spins"}


def arguments_of(function: object) -> tuple[list[str], list[str]]:
    """The arguments of a user's `network=` that an ensemble gives it, and those that are its own."""
    parameters = inspect.signature(function).parameters.values() if callable(function) else ()
    names = [_SPELLINGS.get(each.name, each.name) for each in parameters if each.kind in _NAMED]
    given = (*_OFFERED, "seed", "generator")
    return [name for name in names if name in given], [name for name in names if name not in given]


def claimed_by(method: object, names: Iterable[str]) -> list[str]:
    """The settings that go to a user's method, as they did before an ensemble had them."""
    if not callable(method):
        return []
    own = list(inspect.signature(method).parameters.values())
    new = [name for name in names if name in FURTHER_SETTINGS]
    named = [name for name in new if name in [parameter.name for parameter in own[2:]]]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in own):
        return named
    if unnamed := [name for name in new if name not in named]:
        warn(
            f"{name_of(method)} takes any keyword, so it gets {listing(unnamed)}, and the ensemble does not. For the "
            "ensemble to have that, give the function no ** parameter.",
            UserWarning,
        )
    return new


def method_keeps_its_keywords(function: Verb) -> Verb:
    """Bind what `claimed_by` names to the method, before the function sees it."""

    @wraps(function)
    def with_bound_method(*arguments: object, **options: Any) -> object:
        if claimed := {name: options.pop(name) for name in claimed_by(options.get("method"), options)}:
            options["method"] = partial(options["method"], **claimed)
        return function(*arguments, **options)

    return cast(Verb, with_bound_method)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class OwnDesign(Design):
    """`network` and `unseen` are those of `simulate_ensemble`."""

    network: NetworkFunction | None = None
    unseen: Unseen | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.network is not None and not callable(self.network):
            raise InputError(
                f"network must be a function that draws one, but got {type(self.network).__name__}. For a fixed one, "
                "pass lambda: network."
            )
        if self.has_gaps and self.model != PARALLEL:
            raise InputError(f"unseen does not apply to an ensemble of {FAMILIES[self.model]}.")
        if self.has_gaps:
            self._gaps(0)

    @property
    def has_own_networks(self) -> bool:
        return self.network is not None

    @property
    def has_gaps(self) -> bool:
        return self.unseen is not None

    @property
    def can_be_resized(self) -> bool:
        """Whether the same ensemble can be drawn with other numbers of spins."""
        takes = set(arguments_of(self.network)[0])
        follows_the_size = self.network is None or "n_spins" in takes or {"n_observed", "n_hidden"} <= takes
        return follows_the_size and np.ndim(cast(Numbers, self.unseen)) == 0 and not callable(self.unseen)

    def _call(self, function: Callable[..., object], salt: str, *indices: int) -> object:
        """Call a user's function with what it names. torch's generator is seeded too."""
        seed = child_seed(self.seed, salt, *indices)
        offered = {"seed": seed, "generator": stream(seed, salt)}
        offered |= {name: getattr(self, name) for name in _OFFERED}
        arguments = {}
        for name, parameter in inspect.signature(function).parameters.items():
            if _SPELLINGS.get(name, name) in offered:
                arguments[name] = offered[_SPELLINGS.get(name, name)]
            elif parameter.default is parameter.empty and parameter.kind < parameter.VAR_POSITIONAL:
                raise InputError(
                    f"{name_of(function)} has a parameter {name}. It can be given {listing(offered)}, by name."
                )
        from kinising_ppl.core.pyro_scope import pyro_scope  # Pyro is slow to load

        with pyro_scope(seed, salt):
            return function(**arguments)

    def _graph(self, sample: int, generator: np.random.Generator, attempt: int = 0) -> tuple[np.ndarray, np.ndarray]:
        if self.network is None:
            return super()._graph(sample, generator, attempt)
        drawn = self._call(self.network, "own network", sample, attempt)
        biases = np.zeros(self.n_spins)
        if isinstance(drawn, Network):
            self._check_network(drawn)
            biases = to_numpy(drawn.biases)
            drawn = drawn.couplings
        couplings = to_numpy(real_tensor(f"The couplings from {name_of(self.network)}", drawn))
        if couplings.shape != (self.n_spins,) * 2:
            raise InputError(
                f"{name_of(self.network)} must draw one network of n_observed + n_hidden = {self.n_spins} spins, but "
                f"its couplings are {couplings.shape}."
            )
        return couplings + self.self_coupling * np.eye(self.n_spins), np.full(self.n_spins, self.bias) + biases

    def _check_network(self, network: Network) -> None:
        unusual = [name for name, plain in _PLAIN.items() if np.any(np.asarray(getattr(network, name, plain)) != plain)]
        unusual += [name for name in _ABSENT if getattr(network, name, None) is not None]
        if network.hidden not in ((), tuple(range(self.n_observed, self.n_spins))):
            unusual.append("other hidden spins")
        if network.family != self.model or unusual:
            raise InputError(
                f"An ensemble of {FAMILIES[self.model]} takes a network's couplings and biases alone, but this "
                f"one has {listing(unusual) or 'another family'}. Check model and n_hidden, or return the couplings."
            )

    def _gaps(self, sample: int) -> np.ndarray:
        shape = (self.n_steps + 1, self.n_observed)
        if self.unseen is None:
            return super()._gaps(sample)
        if not callable(self.unseen) and np.ndim(self.unseen) == 0:
            return stream(self.seed, "own gaps", sample).random(shape) < real_number("unseen", self.unseen, 0, 1)
        mask = np.asarray(self._call(self.unseen, "own gaps", sample) if callable(self.unseen) else self.unseen)
        if mask.dtype != bool or mask.shape not in (shape, (shape[0], self.n_spins)):
            raise InputError(
                f"unseen must be a share, or a boolean mask of {shape[0]} rows over the {shape[1]} seen spins or over "
                f"all, or a function that draws one. Got shape {mask.shape} and type {mask.dtype}."
            )
        return mask[:, : self.n_observed]
