"""What an engine declares, the table of engines, and the one rule for when exact inference is worth its cost."""

import importlib
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kinising_ppl.core.checks import one_of
from kinising_ppl.core.errors import InputError
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.models.problem import Problem

# Each name's module in this package. It has an `ENGINE`, or just a function `infer`.
ENGINES = {
    "auto": "auto",
    "exact": "parallel.exact.api",
    "reference": "parallel.reference_engine",
    "enum": "parallel.enum",
    "cavity": "parallel.cavity",
    "belief": "parallel.belief",
    "gibbs": "parallel.gibbs.api",
}

# Exact inference does some 5e10 operations a second. So these are a couple of seconds for one answer, and the same for
# the first 50 iterations of a fit.
_ALWAYS_CHEAP = 1e11
_ALWAYS_CHEAP_IN_A_FIT = 2e9
# For each entry of the data: what the further sweeps of stochastic EM cost, spread over the iterations of an exact fit.
_STOCHASTIC_EM_OPERATIONS = 1500


@dataclass(frozen=True)
class Engine:
    """One way to infer unseen spins.

    Attributes:
        infer: takes a problem and keyword options. It is given `seed` and `progress` if it names them.
        is_exact: whether its answers are exact but for rounding.
        operations: what a typical run on a problem costs, in the exact engine's operations.
        refusal: why a problem is out of its reach, in a sentence, or None.
        paths: if it can draw whole paths. It takes a problem, their number, a seed and a limit on the sweeps, and
            returns `(sample, row, N)` spins and whether they can be trusted.
    """

    infer: Callable[..., Posterior]
    is_exact: bool = False
    operations: Callable[[Problem], float] = lambda _problem: math.nan
    refusal: Callable[[Problem], str | None] = lambda _problem: None
    paths: Callable[[Problem, int, int, int], tuple[np.ndarray, bool]] | None = None

    @property
    def options(self) -> list[str]:
        """The names of the keywords that `infer` takes."""
        return list(inspect.signature(self.infer).parameters)[1:]

    def require(self, problem: Problem, advice: str = "") -> None:
        """Refuse a problem that is out of reach, with what this caller's user can do instead."""
        if reason := self.refusal(problem):
            raise InputError(f"{reason} {advice}".strip())


def engine_named(method: str) -> Engine:
    """The engine of that name. Its module is imported only now, since Pyro and numba are slow to load."""
    module = importlib.import_module(f"{__package__}.{ENGINES[one_of('method', method, ENGINES)]}")
    return getattr(module, "ENGINE", None) or Engine(module.infer)


def exact_is_cheap(problem: Problem, *, in_a_fit: bool = False) -> bool:
    """Whether exact inference takes a few seconds at most, or less than sampling would.

    A fit runs it in every iteration, and its rival is stochastic EM, which makes a single sweep in each.
    """
    exact = engine_named("exact")
    if in_a_fit:
        affordable = max(_ALWAYS_CHEAP_IN_A_FIT, _STOCHASTIC_EM_OPERATIONS * problem.trials.values.size)
    else:
        affordable = max(_ALWAYS_CHEAP, engine_named("gibbs").operations(problem))
    return exact.operations(problem) <= affordable and exact.refusal(problem) is None
