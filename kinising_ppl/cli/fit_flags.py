"""The flags of `kinising fit`, in groups that travel together."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

from kinising_ppl.cli.options import Activation, Leak
from kinising_ppl.cli.workers import Scheduler, Workers
from kinising_ppl.core.errors import InputError

Emission = Annotated[str | None, Option(help="spins, or for counts poisson or negative_binomial. By default spins.")]
Lags = Annotated[str | None, Option(help="Bins of history, or auto.")]
Drift = Annotated[
    str | None,
    Option(help="auto, none, or its shortest time scale in seconds. By default auto."),
]


def whole_or_auto(flag: str, text: str | None) -> int | str | None:
    if text is not None and text.isdecimal():
        return int(text)
    if text not in (None, "auto"):
        raise InputError(f"{flag} takes a whole number or auto, but got {text!r}.")
    return text


def drift_from(text: str | None) -> bool | str | float | None:
    """The flag as the argument of `fit`."""
    if text is None or text.lower() in ("auto", "none"):
        return text and text.lower() == "auto"
    try:
        return float(text)
    except ValueError:
        raise InputError(f"--drift takes auto, none or a time scale, but got {text!r}.") from None


@dataclass(frozen=True)
class ModelFlags:
    """What is fitted, and how."""

    n_hidden: Annotated[
        str | None, Option(help="Hidden spins in all, or auto. A list, such as 0,1,2, is cross-validated.")
    ] = None
    emission: Emission = None
    lags: Lags = None
    hidden_lags: Annotated[int, Option(help="Bins over which a hidden spin acts, so that it can be a cell.")] = 1
    drift: Drift = None
    vary_with: Annotated[str | None, Option(help="Let couplings follow time, in a trial, or a covariate's name.")] = (
        None
    )
    penalty: Annotated[
        str | None,
        Option(help="On the couplings. A list is cross-validated. By default the data chooses all penalties."),
    ] = None
    self_penalty: Annotated[float | None, Option(help="On self-couplings; by default the same.")] = None
    input_penalty: Annotated[float | None, Option(help="On input weights; 1 if another penalty is given.")] = None
    l1: Annotated[bool, Option("--l1", help="Penalise the couplings' absolute values.")] = False
    group: Annotated[bool, Option("--group", help="Penalise the length of each pair's whole filter.")] = False
    e_step: Annotated[str, Option(help="auto, exact, gibbs or cavity.")] = "auto"
    n_restarts: Annotated[int, Option(help="Runs from different starts.")] = 1
    max_iterations: Annotated[int | None, Option(help="For each restart.")] = None
    initial: Annotated[Path | None, Option(help="A saved fit or network to start from.")] = None
    workers: Workers = None
    scheduler: Scheduler = None
    leak: Leak = None
    activation: Activation = None
    reading_noise: Annotated[bool, Option("--reading-noise", help="For soft: learn an error in each reading.")] = False


@dataclass(frozen=True)
class SpikeFlags:
    """The covariates and the controls of spins in bins."""

    time_basis: Annotated[int | None, Option(help="Time-dependent biases from this many splines; 0 for one a bin.")] = (
        None
    )
    signal: Annotated[list[Path] | None, Option(help="A covariate: a table with a column of times.")] = None
    events: Annotated[list[Path] | None, Option(help="A covariate: a file of event times.")] = None
    event_window: Annotated[str, Option(help="The start and stop of a response, in seconds after its event.")] = "0,1"
    position: Annotated[list[Path] | None, Option(help="A covariate: times and one or two coordinates.")] = None
    trial_covariates: Annotated[str | None, Option(help="Columns of the NWB file's table of trials.")] = None
    trial_table: Annotated[str, Option(help="The name of that table.")] = "trials"
    shuffle: Annotated[bool, Option("--shuffle", help="The control: shuffle each unit's trials first.")] = False
    jitter: Annotated[
        float | None, Option(help="The control without trials: shuffle each unit's bins within so many seconds.")
    ] = None


@dataclass(frozen=True)
class JudgingFlags:
    """What follows the fit."""

    held_out: Annotated[float, Option(help="The share of the data kept for scoring; 0 for none.")] = 0.2
    baselines: Annotated[bool, Option(help="Score simpler models too, at one fit each.")] = True
    edges: Annotated[bool, Option(help="Test each pair. With hidden spins that can cost more than the fit.")] = True
    posterior: Annotated[str | None, Option(help="Also draw from the posterior: laplace, nuts, gibbs or svi.")] = None
    prior: Annotated[str, Option(help="For --posterior: normal, hierarchical, laplace or horseshoe.")] = "hierarchical"
    n_draws: Annotated[int, Option(help="For --posterior: draws, and warm-up steps, in each of 4 chains.")] = 500
    target_accept: Annotated[float, Option(help="For --posterior nuts or gibbs. Higher takes smaller steps.")] = 0.8
    n_iterations: Annotated[int, Option(help="For --posterior svi.")] = 2000
