"""Commands on one network or one recording."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import kinising_ppl as kp
from kinising_ppl.cli import continuous
from kinising_ppl.cli.options import (
    DataFile,
    InDegree,
    Json,
    Method,
    Reader,
    Seed,
    Strength,
    Symmetry,
    in_continuous_time,
    reads_data,
)
from kinising_ppl.cli.output import check_target, show, write
from kinising_ppl.cli.sources import network_from, recording_from

_ARRAYS = (".csv", ".npy", ".nc")
_NETWORK = "A saved network or fit (.nc), or a square table or .npy of couplings."
Hidden = Annotated[int | None, Option(help="How many of the last spins are hidden; by default as the network says.")]


@in_continuous_time(continuous.simulate)
def simulate(
    n_spins: Annotated[int, Option(help="N, of a random network.")] = 40,
    n_hidden: Hidden = None,
    coupling_strength: Strength = None,
    symmetry: Symmetry = 0.0,
    in_degree: InDegree = None,
    network: Annotated[
        Path | None, Option("--network", "--couplings", help=f"{_NETWORK} By default a random one.")
    ] = None,
    n_steps: Annotated[int | None, Option(help="Transitions: 20, or as many as the inputs allow.")] = None,
    n_trials: Annotated[int | None, Option(help="Independent trials.")] = None,
    inputs: Annotated[Path | None, Option(help="A file of numbers with one row for each row of spins.")] = None,
    out: Annotated[Path, Option(help="For the spins, hidden ones as gaps: .csv, .npy or .nc.")] = Path("spins.csv"),
    network_out: Annotated[Path | None, Option(help="For a random network. By default OUT-network.nc.")] = None,
    truth_out: Annotated[Path | None, Option(help="For all spins, hidden ones too.")] = None,
    seed: Seed = None,
    as_json: Json = False,
) -> None:
    """Simulate a network, and write its spins."""
    from kinising_ppl.core.seeds import resolve_seed
    from kinising_ppl.io.number_files import read_inputs

    network_out = network_out or (None if network else out.with_name(f"{out.stem}-network.nc"))
    check_target(out, _ARRAYS, network, inputs)
    check_target(network_out, _ARRAYS, network, inputs, out)
    check_target(truth_out, _ARRAYS, network, inputs, out, network_out)
    seed = resolve_seed(seed)
    model = (
        network_from(network, n_hidden)
        if network
        else kp.KineticIsing.random(
            n_spins,
            1.0 if coupling_strength is None else coupling_strength,
            symmetry,
            n_hidden=n_hidden or 0,
            in_degree=in_degree,
            seed=seed,
        )
    )
    drive = None if inputs is None else read_inputs(inputs)
    truth = kp.Recording(
        model.simulate(n_steps, n_trials=n_trials, inputs=drive, seed=seed), names=model.names, inputs=drive
    )
    observed = kp.hide(truth, model.hidden)
    write(observed, out, observed.spins)
    write(model, network_out, model.couplings)
    write(truth, truth_out, truth.spins)
    facts = {
        "n_spins": model.n_spins,
        "n_hidden": model.n_hidden,
        "n_trials": truth.n_trials,
        "n_steps": truth.starts[1] - 1,
    }
    show(as_json, {**facts, "seed": seed, "wrote": [path for path in (out, network_out, truth_out) if path]})


def _with_known_axes(path: Path, reader: Reader, widths: range) -> dict[str, Any]:
    """An .npy file whose last axis alone fits the network is in the package's own layout."""
    import numpy as np

    if reader["axes"] is None and reader["bin_width"] is None and path.suffix == ".npy":
        try:
            shape = np.load(path, mmap_mode="r").shape
        except (OSError, ValueError, EOFError, AttributeError):
            return reader  # the reader says what is wrong
        if len(shape) in (2, 3) and shape[-1] in widths and shape[-2] not in widths:
            return {**reader, "axes": ("trial", "time", "unit")[-len(shape) :]}
    return reader


@reads_data
@in_continuous_time(continuous.infer)
def infer(
    file: DataFile,
    network: Annotated[Path, Option("--network", "--couplings", help=_NETWORK)],
    n_hidden: Hidden = None,
    method: Method = "auto",
    max_iterations: Annotated[int | None, Option(help="For cavity and gibbs.")] = None,
    truth: Annotated[Path | None, Option(help="All spins, to count the errors.")] = None,
    out: Annotated[Path | None, Option(help="For the magnetization (.csv, .npy) or the whole posterior (.nc).")] = None,
    seed: Seed = None,
    as_json: Json = False,
    *,
    reader: Reader,
) -> None:
    """Infer the unseen spins of a recording, given its network."""
    check_target(out, _ARRAYS, file, network, truth, reader["inputs"])
    model = network_from(network, n_hidden)
    widths = range(model.n_observed, model.n_spins + 1)
    recording = recording_from(file, _with_known_axes(file, reader, widths))
    true_spins = truth and recording_from(truth, _with_known_axes(truth, {**reader, "inputs": None}, widths))
    options: dict[str, Any] = {} if max_iterations is None else {"max_iterations": max_iterations}
    posterior = kp.infer(model, recording, method=method, seed=seed, progress=True, **options)
    write(posterior, out, posterior.magnetization)
    facts = {
        **{
            name: getattr(posterior, name) for name in ("method", "reason", "approximate", "converged", "r_hat", "seed")
        },
        "n_unseen": sum(trial.sum() for trial in posterior.unseen),
        "expected_error": posterior.expected_error,
        "error_rate": true_spins and kp.error_rate(posterior, true_spins),
        "log_evidence": None if posterior.log_evidence is None else posterior.log_evidence.sum(),
    }
    show(as_json, {**facts, "wrote": out}, notes=recording.notes)


@reads_data
@in_continuous_time(continuous.inspect)
def inspect(
    file: DataFile,
    out: Annotated[Path | None, Option(help="For the binned recording: .csv, .npy or .nc.")] = None,
    as_json: Json = False,
    *,
    reader: Reader,
) -> None:
    """Say what a file holds, and flag silent units, duplicates and gaps."""
    check_target(out, _ARRAYS, file, reader["inputs"])
    recording = recording_from(file, reader)
    table = kp.inspect_recording(recording)
    write(recording, out, recording.spins if out and out.suffix.lower() == ".npy" else None)
    facts = {
        "n_units": recording.n_units,
        "n_trials": recording.n_trials,
        "n_bins": len(recording.values),
        "bin_width": recording.bin_width,
        "n_inputs": None if recording.input_values is None else recording.input_values.shape[1],
        "n_active": table["active"].sum(),
        "n_gaps": table["gaps"].sum(),
        "flagged": [f"{name} ({flags})" for name, flags in table["flags"].items() if flags],
    }
    show(as_json, {**facts, "wrote": out}, table, recording.notes)
