"""`kinising contrast`: which couplings differ between conditions."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, echo

import kinising_ppl as kp
from kinising_ppl.cli.fit_flags import Drift, Emission, Lags, drift_from, whole_or_auto
from kinising_ppl.cli.folder import result_folder
from kinising_ppl.cli.options import ClockFlags, Json, Model, Reader, Seed, check_model, reads_data, refuse_flags
from kinising_ppl.cli.output import show
from kinising_ppl.cli.sources import recording_from, timed_data_from
from kinising_ppl.core.errors import InputError

_FILES = ("contrast.nc", "differences.csv", "contrast.html")
_COLUMNS_SHOWN = ["source", "target", "condition", "difference", "lower", "upper", "q_value"]


@reads_data
def contrast(
    files: Annotated[
        list[Path], Argument(metavar="FILE...", help="A recording for each condition, or one with --epochs.")
    ],
    *,
    epochs: Annotated[Path | None, Option(help="A table with the columns condition, start and stop.")] = None,
    n_hidden: Annotated[str | None, Option(help="Hidden spins in all, or auto.")] = None,
    emission: Emission = None,
    lags: Lags = None,
    drift: Drift = None,
    n_restarts: Annotated[int, Option(help="Runs from different starts.")] = 1,
    fdr: Annotated[float, Option(help="The false discovery rate.")] = 0.05,
    out: Annotated[Path, Option(help="The folder for the table and the report.")] = Path("contrast"),
    seed: Seed = None,
    as_json: Json = False,
    model: Model = "parallel",
    clock: ClockFlags,
    reader: Reader,
) -> None:
    """Test which couplings differ between recordings of the same units, or between epochs of one."""
    check_model(model)
    if (len(files) == 1) == (epochs is None):
        raise InputError("Give a file for each of two or more conditions, or one file and --epochs.")
    if model == "parallel":
        refuse_flags(model, clock)
    with result_folder(out, _FILES, *files, epochs) as folder:
        table = None if epochs is None else kp.read_epochs(epochs)
        names = [file.stem for file in files]
        if len(set(names)) < len(names):
            names = list(map(str, files))
        data = [
            recording_from(file, reader) if model == "parallel" else timed_data_from(file, model, reader | vars(clock))
            for file in files
        ]
        change = kp.compare_conditions(
            data[0] if epochs else dict(zip(names, data, strict=True)),
            whole_or_auto("--n-hidden", n_hidden),
            epochs=table,
            emission=emission,
            lags=whole_or_auto("--lags", lags),
            drift=drift_from(drift),
            n_restarts=n_restarts,
            fdr=fdr,
            progress=True,
            seed=seed,
        )
        folder.keep(change, _FILES[0])
        folder.keep(change.edges, _FILES[1])
        kp.write_report(
            change, folder.path / _FILES[2], title=f"Conditions in {', '.join(file.name for file in files)}"
        )
    changed = change.summary().query("significant")[_COLUMNS_SHOWN].reset_index(drop=True)
    facts: dict[str, object] = {"p_value": change.p_value, "n_changed": len(changed), "seed": change.seed}
    if as_json:
        facts["verdict"] = kp.verdict(change)
    else:
        echo("\n".join(kp.verdict(change)) + "\n")
    notes = dict.fromkeys(note for each in data for note in each.notes)
    show(as_json, {**facts, "folder": out, "wrote": list(_FILES)}, changed if len(changed) else None, notes)
