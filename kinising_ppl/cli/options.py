"""Flags that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Argument, Option

from kinising_ppl.core.errors import InputError

Seed = Annotated[int | None, Option(help="Fresh by default; the one used is printed.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Method = Annotated[str, Option(help="auto, exact, reference, enum, cavity or gibbs.")]
Steps = Annotated[int, Option(help="Transitions, T.")]
Samples = Annotated[int, Option(help="Random networks.")]
Strength = Annotated[float | None, Option(help="k: the couplings have variance k^2 / N. 1, or 0.5 for soft spins.")]
Model = Annotated[str, Option(help="parallel, glauber (flips in continuous time) or soft (continuous signals).")]
Bias = Annotated[float, Option(help="Added to every spin's field.")]
SelfCoupling = Annotated[float, Option(help="Added to every J_ii.")]
Duration = Annotated[float | None, Option(help="For glauber and soft: the time that is watched.")]
Step = Annotated[float | None, Option(help="For soft: the time between two readings.")]
Symmetry = Annotated[float, Option(help="The correlation of J_ij and J_ji, from -1 to 1.")]
DataFile = Annotated[
    Path,
    Argument(
        metavar="FILE", help="A table, a file of arrays (.npy, .npz, .mat, .h5, .nwb, .nc), or a sorter's folder."
    ),
]
MODELS = ("parallel", "glauber", "soft")
Number = TypeVar("Number", int, float)

READER_FLAGS: dict[str, tuple[type, str]] = {
    "bin_width": (float, "In seconds. Spike times need it."),
    "trials": (str, "An NWB interval table, or a file with a start and a stop in seconds on each row."),
    "inputs": (Path, "A file of numbers with one row for each bin."),
    "variable": (str, "The array, the sheet or the NWB table to read, or a pattern such as unit*."),
    "axes": (str, "The order of a binned array's axes, such as trial,unit,time."),
    "time_unit": (str, "s, ms, us, ns, min or h."),
    "sample_rate": (float, "In Hz, if times count samples."),
    "labels": (str, "The sorter's labels to keep, such as good,mua. By default all but noise."),
    "layout": (str, "spins or spikes, if a row is one; columns or rows, if each holds a unit's times."),
    "time_column": (str, "Its name or position from 0, or none."),
    "unit_column": (str, "Its name or position from 0, several with commas, or none."),
    "trial_column": (str, "Its name or position from 0, several with commas, or none."),
    "ignore_columns": (str, "Those that do not matter, separated by commas."),
    "header": (bool, "Whether a first row of numbers is a header."),
    "decimal": (str, "The decimal mark."),
    "empty_rows": (str, "gap or skip, for rows of empty cells."),
    "encoding": (str, "Of a text file that is neither UTF-8 nor UTF-16."),
    "units": (str, "The units to keep: names, or positions such as 0:40, separated by commas."),
}


def reads_data(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags of `read_recording`, which it receives as one dict in its parameter `reader`."""

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        reader = {name: arguments.pop(name) for name in READER_FLAGS}
        command(**arguments, reader=reader)

    own = [parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "reader"]
    added = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, Option(help=text)]
        )
        for name, (kind, text) in READER_FLAGS.items()
    ]
    with_flags.__signature__ = inspect.Signature(own + added)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in own + added}
    return with_flags


def in_continuous_time(other: Callable[..., None]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command `--model`, and the further flags of the function that serves the other families.

    That function gets the flags that it names. A flag that the chosen one does not name is refused.
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        own = inspect.signature(command).parameters
        theirs = inspect.signature(other).parameters
        added = [one.replace(kind=one.KEYWORD_ONLY) for name, one in theirs.items() if name not in (*own, "model")]
        added.append(inspect.Parameter("model", inspect.Parameter.KEYWORD_ONLY, default="parallel", annotation=Model))
        flags = {parameter.name: parameter for parameter in (*own.values(), *added)}

        @functools.wraps(command)
        def for_any_model(**arguments: Any) -> None:
            model = arguments["model"]
            if model not in MODELS:
                raise InputError(f"--model must be one of {', '.join(MODELS)}, but got {model!r}.")
            function, taken = (command, own) if model == "parallel" else (other, theirs)
            for name, value in arguments.items():
                if name not in (*taken, "model") and value not in (flags[name].default, []):
                    raise InputError(f"--{name.replace('_', '-')} does not apply to --model {model}.")
            function(**{name: arguments[name] for name in taken})

        for_any_model.__signature__ = inspect.Signature(list(flags.values()))  # type: ignore[attr-defined]
        return for_any_model

    return decorate


def numbers(flag: str, text: str, kind: Callable[[str], Number]) -> list[Number]:
    """A comma-separated list."""
    try:
        return [kind(word) for word in text.split(",")]
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise InputError(f"{flag} takes {wanted} separated by commas, but got {text!r}.") from None
