"""`kinising fit`: from a file to a report."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import kinising_ppl as kp
from kinising_ppl.cli.options import DataFile, Json, Seed, numbers, reads_data
from kinising_ppl.cli.output import check_target, show
from kinising_ppl.cli.sources import network_from, recording_from
from kinising_ppl.core.errors import InputError


def _prepare(
    recording: "kp.Recording", time_basis: int | None, shuffle: bool, held_out: float, seed: int
) -> tuple[Any, Any]:
    """The training and the held-out data."""
    if time_basis is not None:
        if recording.input_values is not None or recording.n_trials < 2:
            raise InputError("--time-basis needs repeated trials, and takes the place of --inputs.")
        recording = recording.with_inputs(kp.time_basis(recording, time_basis or None))
    recording = kp.shuffle_trials(recording, seed=seed) if shuffle else recording
    if not 0 <= held_out < 1:
        raise InputError(f"--held-out must be at least 0 and below 1, but got {held_out:g}.")
    if not held_out:
        return recording, None
    # Spread evenly over the trials, so that a slow drift does not set the two sides apart.
    held = [int((trial + 1) * held_out + 1e-9) > int(trial * held_out + 1e-9) for trial in range(recording.n_trials)]
    if not any(held):
        return recording.split(1 - held_out, by="time")
    return recording.select(trials=[not flag for flag in held]), recording.select(trials=held)


@reads_data
def fit(
    file: DataFile,
    n_hidden: Annotated[
        str | None, Option(help="Hidden spins in all. A list, such as 0,1,2, is cross-validated.")
    ] = None,
    penalty: Annotated[str, Option(help="On the couplings. A list is cross-validated.")] = "2",
    self_penalty: Annotated[float | None, Option(help="On self-couplings; by default the same.")] = None,
    input_penalty: Annotated[float, Option(help="On input weights.")] = 1.0,
    l1: Annotated[bool, Option("--l1", help="Penalise the couplings' absolute values.")] = False,
    time_basis: Annotated[
        int | None, Option(help="Time-dependent biases from this many splines; 0 for one a bin.")
    ] = None,
    e_step: Annotated[str, Option(help="auto, exact, gibbs or cavity.")] = "auto",
    n_restarts: Annotated[int, Option(help="Runs from different starts.")] = 1,
    max_iterations: Annotated[int | None, Option(help="For each restart.")] = None,
    initial: Annotated[Path | None, Option(help="A saved fit or network to start from.")] = None,
    held_out: Annotated[float, Option(help="The share of the data kept for scoring; 0 for none.")] = 0.2,
    shuffle: Annotated[bool, Option("--shuffle", help="The control: shuffle each unit's trials first.")] = False,
    posterior: Annotated[str | None, Option(help="Also draw from the posterior: nuts or svi.")] = None,
    prior: Annotated[str, Option(help="For --posterior: normal, hierarchical, laplace or horseshoe.")] = "hierarchical",
    n_draws: Annotated[int, Option(help="For --posterior: draws, and NUTS warm-up steps, in each of 4 chains.")] = 500,
    out: Annotated[Path, Option(help="The folder for the fit and its report.")] = Path("fit"),
    seed: Seed = None,
    as_json: Json = False,
    *,
    reader: dict[str, Any],
) -> None:
    """Learn a network from a recording, score it against baselines, and write a report."""
    from kinising_ppl.core.checks import one_of, whole_number
    from kinising_ppl.core.seeds import resolve_seed
    from kinising_ppl.models.priors import PRIORS

    check_target(out, None)
    if posterior is not None:
        one_of("--posterior", posterior, ("nuts", "svi"))
        one_of("--prior", prior, PRIORS)
        whole_number("--n-draws", n_draws, 4)
    seed, counts = resolve_seed(seed), None if n_hidden is None else numbers("--n-hidden", n_hidden, int)
    penalties = [
        kp.Penalty(value, self_penalty, 0.0, input_penalty, "l1" if l1 else "gaussian")
        for value in numbers("--penalty", penalty)
    ]
    train, test = _prepare(recording_from(file, reader), time_basis, shuffle, held_out, seed)
    counts = counts or [int((~train.values.any(0)).sum())]
    options: dict[str, Any] = {
        "e_step": e_step,
        "n_restarts": n_restarts,
        "max_iterations": max_iterations,
        "progress": True,
        "seed": seed,
    }
    count, chosen, tables, remarks, written = counts[0], penalties[0], {}, [], []

    def place(name: str) -> Path:
        written.append(name)
        return out / name

    if len(counts) * len(penalties) > 1:
        selection = kp.cross_validate(train, counts, penalty=penalties, **options)
        count, chosen = selection.n_hidden, selection.penalty
        heading = "Cross-validation on the training data: penalties, and scores in nats a step"
        tables[heading] = selection.summary().set_index("n_hidden")
        kp.export_csv(selection, place("cross-validation.csv"))
    result = kp.fit(train, count, penalty=chosen, initial=initial and network_from(initial, None), **options)
    kp.save(result, place("fit.nc"))
    kp.export_csv(result, place("couplings.csv"))
    scores = None if test is None or result.stopped else kp.score_baselines(result, test, unit="bits")
    if scores is not None:
        kp.export_csv(scores, place("scores.csv"))
    facts = {
        "n_hidden": count,
        "penalty": chosen.couplings,
        "e_step": result.e_step,
        "iterations": len(result.history),
        "converged": result.converged,
    }
    if posterior is not None and not result.stopped:
        draws = kp.sample_couplings(
            train,
            count,
            method=posterior,
            prior=prior,
            bias_scale=3.0,
            n_warmup=n_draws,
            n_draws=n_draws,
            progress=True,
            seed=seed,
        )
        kp.save(draws, place("draws.nc"))
        facts |= {"posterior_converged": bool(draws.attrs["converged"]), "r_hat": draws.attrs.get("r_hat")}
        remarks += [] if draws.attrs["converged"] else [f"The draws of the posterior: {draws.attrs['problems']}"]
    kp.write_report(
        result,
        place("report.html"),
        scores=scores,
        unit="bits",
        title=f"Fit of {file.name}",
        tables=tables,
        remarks=tuple(remarks),
    )
    notes = [
        *train.notes,
        *(
            []
            if scores is None
            else ["Scores are held-out log likelihoods in bits a step; the gain is the fit's over the row."]
        ),
    ]
    show(as_json, {**facts, "seed": seed, "folder": out, "wrote": written}, scores, notes)
