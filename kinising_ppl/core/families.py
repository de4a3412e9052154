"""The families of model, and which function carries out each verb for each of them.

A public verb, such as `infer`, is written for the paper's parallel dynamics. `by_family` hands a call with another
family's network or data to that family's function of the same name, or says that there is none.
"""

import importlib
import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

from kinising_ppl.core.checks import check_options, listing, one_of
from kinising_ppl.core.errors import InputError

Verb = TypeVar("Verb", bound=Callable[..., object])
PARALLEL = "parallel"


class Family(NamedTuple):
    """What a family is called, and for each verb the module that has its function."""

    title: str
    verbs: dict[str, str]


_IN_CONTINUOUS_TIME = {
    "align": "learning.continuous_alignment",
    "cross_validate": "learning.selection",
    "hidden_posterior": "learning.bayes.hidden",
    "sample_couplings": "learning.bayes.sampling",
    "to_arviz": "learning.bayes.own_draws",
    "hide": "core.data.continuous",
    "hold_out": "core.data.continuous",
    "predictive_check": "diagnostics.continuous",
    "raster": "diagnostics.plot.continuous",
    "posterior": "diagnostics.plot.continuous",
}
FAMILIES = {
    PARALLEL: Family(
        "parallel dynamics",
        {"infer": "inference.dispatch", "likelihood": "learning.likelihoods.parallel.likelihood"}
        | dict.fromkeys(("run_batch", "draw_sample"), "ensembles.parallel"),
    ),
    "glauber": Family(
        "Glauber dynamics",
        _IN_CONTINUOUS_TIME
        | dict.fromkeys(("infer", "filter_spins", "error_rate"), "inference.glauber.api")
        | {"log_evidence": "inference.glauber.evidence", "sample_paths": "inference.glauber.paths"}
        | {
            "likelihood": "learning.likelihoods.glauber",
            "run_batch": "ensembles.glauber",
            "draw_sample": "ensembles.glauber",
        },
    ),
    "soft": Family(
        "soft spins",
        _IN_CONTINUOUS_TIME
        | dict.fromkeys(("infer", "log_evidence", "filter_spins", "sample_paths"), "inference.soft.api")
        | {"likelihood": "learning.likelihoods.soft"}
        | dict.fromkeys(("run_batch", "draw_sample"), "ensembles.soft"),
    ),
}
_FOR_EVERY_FAMILY = ("fit", "score_baselines", "verdict", "write_report")
_IN_TIME_ALONE = ("times", "max_step", "during")
_INTERNAL = ("likelihood", "run_batch", "draw_sample")


def family_of(item: object) -> str | None:
    """The family of a network, some data, a list of trials, a fit or draws. Plain arrays have none."""
    if isinstance(item, list | tuple) and item:
        item = item[0]
    if type(item).__name__ in ("InferenceData", "DataTree"):
        return getattr(item, "attrs", {}).get("family")
    family = getattr(type(item), "family", None)
    return family if isinstance(family, str) and family in FAMILIES else None


def function_for(family: str, verb: str) -> Callable[..., Any]:
    """That family's way to carry out a verb."""
    title, verbs = FAMILIES[one_of("model", family, FAMILIES)]
    if verb not in verbs:
        offered = sorted({*verbs, *_FOR_EVERY_FAMILY} - set(_INTERNAL))
        raise InputError(f"{verb} does not apply to {title}. These do: {listing(offered, 20)}.")
    return getattr(importlib.import_module(f"kinising_ppl.{verbs[verb]}"), verb)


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
        function = function_for(family, parallel.__name__)
        if function is verb:  # one function serves both families
            return parallel(*arguments, **options)
        known = inspect.signature(function).parameters
        if options.get("inputs") is not None and "inputs" not in known:
            raise InputError("In continuous time the data carries its inputs. Pass data.with_inputs((times, values)).")
        options = {
            name: value for name, value in options.items() if name in known or name not in named or value is not None
        }
        check_options(f"For {FAMILIES[family].title}, {parallel.__name__}", options, known)
        return function(*arguments, **options)

    return cast(Verb, verb)


def refuse_other_families(item: object, expected: str) -> None:
    """For code that takes parallel dynamics alone."""
    if (family := family_of(item)) not in (None, PARALLEL):
        raise InputError(
            f"Expected {expected} of parallel dynamics, but got a {type(item).__name__}, which belongs to "
            f"{FAMILIES[str(family)].title}. A Glauber network goes with Flips, and SoftSpins with Traces. "
            "Flips.to_recording gives spins in bins."
        )
