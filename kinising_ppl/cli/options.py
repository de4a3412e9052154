"""Flags that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable
from contextvars import ContextVar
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
AssumedStrength = Annotated[float | None, Option(help="Infer with couplings of this strength, and not the true one.")]
Correlation = Annotated[float, Option(help="Infer with couplings that have this correlation with the true ones.")]
Duration = Annotated[float | None, Option(help="For glauber and soft: the time that is watched.")]
Step = Annotated[float | None, Option(help="For soft: the time between two readings.")]
InDegree = Annotated[float | None, Option(help="The mean number of parents, for a sparse network.")]
Symmetry = Annotated[float, Option(help="The correlation of J_ij and J_ji, from -1 to 1.")]
Ties = Annotated[str | None, Option(help="For glauber: refuse or spread flips at one instant.")]
StateColumn = Annotated[str | None, Option(help="For glauber: its name or position from 0.")]
Rate = Annotated[float | None, Option(help="For glauber: updates of a spin in a unit of time.")]
Leak = Annotated[float | None, Option(help="For soft: the rate at which a spin alone decays.")]
Noise = Annotated[float | None, Option(help="For soft: the size of the noise.")]
Activation = Annotated[str | None, Option(help="For soft: linear or tanh.")]
DataFile = Annotated[
    Path,
    Argument(
        metavar="FILE", help="A table, a file of arrays (.npy, .npz, .mat, .h5, .nwb, .nc), or a sorter's folder."
    ),
]
Reader = dict[str, Any]  # the flags of a reader, as typer parsed them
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
    "value_column": (str, "That of the states, in a table with a row for each unit at each time."),
    "ignore_columns": (str, "Those that do not matter, separated by commas."),
    "header": (bool, "Whether a first row of numbers is a header."),
    "decimal": (str, "The decimal mark."),
    "empty_rows": (str, "gap or skip, for rows of empty cells."),
    "encoding": (str, "Of a text file that is not UTF-8 or Windows-1252, and has no byte-order mark."),
    "start": (str, "When the first bin starts, in seconds. For glauber: when the watching began, or first."),
    "stop": (float, "For spike times: when the last bin ends, in seconds."),
    "threshold": (float, "For amplitudes in bins: a value above it is +1."),
    "coding": (str, "For codes in bins: the state of each, such as 2=1,0=0,9=gap."),
    "missing": (str, "Codes that mean a gap, such as 9999, separated by commas; or none."),
    "restarts": (str, "Where a unit's times go back: trials, if the clock starts again there; or sort."),
    "units": (str, "The units to keep: names, or positions such as 0:40, separated by commas."),
}
MAY_OVERWRITE = ContextVar("MAY_OVERWRITE", default=False)


@dataclasses.dataclass(frozen=True)
class ClockFlags:
    """What only the readers in continuous time take."""

    duration: Duration = None
    ties: Ties = None
    state_column: StateColumn = None
    step: Step = None


def _with_signature(function: Callable[..., None], parameters: list[inspect.Parameter]) -> Callable[..., None]:
    """Typer reads a command's flags from its signature."""
    vars(function)["__signature__"] = inspect.Signature([one.replace(kind=one.KEYWORD_ONLY) for one in parameters])
    function.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return function


def reads_data(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags of `read_recording`, which it receives as one dict in its parameter `reader`.

    A parameter whose type is a dataclass likewise stands for a flag for each of its fields.
    """
    own = inspect.signature(command).parameters
    groups = {name: one.annotation for name, one in own.items() if hasattr(one.annotation, "__dataclass_fields__")}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def with_flags(**arguments: object) -> None:
        reader = {name: arguments.pop(name) for name in READER_FLAGS}
        for name, group in groups.items():
            arguments[name] = group(**{flag: arguments.pop(flag) for flag in members[name]})
        command(**arguments, reader=reader)

    flags = [flag for name, one in own.items() if name != "reader" for flag in members.get(name, {name: one}).values()]
    flags += [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, Option(help=text)]
        )
        for name, (kind, text) in READER_FLAGS.items()
    ]
    return _with_signature(with_flags, flags)


def writes_files(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flag `--overwrite`, without which `check_target` refuses any file that exists."""

    @functools.wraps(command)
    def with_the_flag(overwrite: bool, **arguments: object) -> None:
        MAY_OVERWRITE.set(overwrite)
        command(**arguments)

    annotation = Annotated[bool, Option("--overwrite", help="Replace any output that exists already.")]
    flag = inspect.Parameter("overwrite", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=annotation)
    return _with_signature(with_the_flag, [*inspect.signature(command).parameters.values(), flag])


def refuse_flags(model: str, group: object, names: Iterable[str] | None = None) -> None:
    """Refuse those of a group's flags, or of these among them, that were given."""
    for name in vars(group) if names is None else names:
        if getattr(group, name) not in (getattr(type(group), name), []):
            raise InputError(f"--{name.replace('_', '-')} does not apply to --model {model}.")


def check_model(model: str) -> None:
    if model not in MODELS:
        raise InputError(f"--model must be one of {', '.join(MODELS)}, but got {model!r}.")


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
        def for_any_model(**arguments: object) -> None:
            model = str(arguments["model"])
            check_model(model)
            function, taken = (command, own) if model == "parallel" else (other, theirs)
            for name, value in arguments.items():
                if name not in (*taken, "model") and value not in (flags[name].default, []):
                    raise InputError(f"--{name.replace('_', '-')} does not apply to --model {model}.")
            function(**{name: arguments[name] for name in taken})

        return _with_signature(for_any_model, list(flags.values()))

    return decorate


def numbers(flag: str, text: str, kind: Callable[[str], Number]) -> list[Number]:
    """A comma-separated list."""
    try:
        return [kind(word) for word in text.split(",")]
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise InputError(f"{flag} takes {wanted} separated by commas, but got {text!r}.") from None
