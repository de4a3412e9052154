"""The families of model, and the verbs that depend on the family of their arguments.

A public verb, such as `infer`, is written for the paper's parallel dynamics. A module that knows another family's
function gives it to the verb with `extend`. The verb hands such calls on, or says that it has no such function.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import TypeVar, cast

from kinising_ppl.core.checks import check_options
from kinising_ppl.core.errors import InputError

Function = Callable[..., object]
Verb = TypeVar("Verb", bound=Function)
PARALLEL = "parallel"
SPIKING = "spiking"  # networks alone have it: their data is that of parallel dynamics
FAMILIES = {
    PARALLEL: "parallel dynamics",
    SPIKING: "counts or hidden cells",
    "glauber": "Glauber dynamics",
    "soft": "soft spins",
}
SPINS = "spins"  # the emission of the paper's model
_IN_TIME_ALONE = ("times", "max_step", "during")
FUNCTIONS: dict[Function, dict[str, Function]] = {}  # for each verb, by family


def family_of(item: object) -> str | None:
    """The family of a network, some data, a list of trials, a fit or draws. Plain arrays have none."""
    if isinstance(item, list | tuple) and item:
        item = item[0]
    if type(item).__name__ in ("InferenceData", "DataTree"):
        return getattr(item, "attrs", {}).get("family")
    family = getattr(type(item), "family", None)
    return family if isinstance(family, str) and family in FAMILIES else None


def data_family(family: str | None) -> str:
    """The family of the data that goes with a network of this one. Without any, it is spins in bins."""
    return PARALLEL if family in (None, SPIKING) else str(family)


def extend(verb: Function, **functions: Function) -> None:
    """Give a verb the functions of further families, by their names."""
    FUNCTIONS[verb] |= functions


def by_family(parallel: Verb) -> Verb:
    """Let the first argument that has a family decide which function runs. The signature shows all their options."""
    named = inspect.signature(parallel).parameters

    @wraps(parallel)
    def verb(*arguments: object, **options: object) -> object:
        family = next(filter(None, map(family_of, (*arguments, *options.values()))), PARALLEL)
        if family == PARALLEL:
            given = [name for name in _IN_TIME_ALONE if name in named and options.get(name) is not None]
            if given and not callable(options.get("method")):  # a user's own method may name it
                raise InputError(f"{given[0]}= is for Flips and Traces. For spins in bins, choose rows or pass a mask.")
            return parallel(*arguments, **options)
        function = FUNCTIONS[verb].get(family)
        if function is None:
            raise InputError(
                f"{parallel.__name__} does not apply to {FAMILIES[family]}. The manual's page on the three families "
                "says what does."
            )
        known = inspect.signature(function).parameters
        if options.get("inputs") is not None and "inputs" not in known:
            raise InputError("In continuous time the data carries its inputs. Pass data.with_inputs((times, values)).")
        options = {
            name: value for name, value in options.items() if name in known or name not in named or value is not None
        }
        check_options(f"For {FAMILIES[family]}, {parallel.__name__}", options, known)
        return function(*arguments, **options)

    FUNCTIONS[verb] = {}
    return cast(Verb, verb)


def refuse_other_families(item: object, expected: str) -> None:
    """For code that takes parallel dynamics alone."""
    if (family := family_of(item)) == SPIKING:
        raise InputError(
            f"This needs {expected} of plain spins, and does not apply to counts or hidden cells. "
            "Fit with emission='spins' and without hidden_lags."
        )
    if family not in (None, PARALLEL):
        raise InputError(
            f"Expected {expected} of parallel dynamics, but got a {type(item).__name__}, which belongs to "
            f"{FAMILIES[str(family)]}. A Glauber network goes with Flips, and SoftSpins with Traces. "
            "Flips.to_recording gives spins in bins."
        )
