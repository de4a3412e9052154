"""`kinising fit`: from a file to a report."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option, echo

import kinising_ppl as kp
from kinising_ppl.cli import continuous
from kinising_ppl.cli.folder import ResultFolder
from kinising_ppl.cli.options import DataFile, Json, Seed, in_continuous_time, numbers, reads_data
from kinising_ppl.cli.output import show
from kinising_ppl.cli.sources import covariates_from, network_from, recording_from
from kinising_ppl.core.errors import InputError

_SELECTION_HEADING = "Cross-validation on the training data: penalties, and scores in nats a step"


def _penalties(
    couplings: str | None, self_couplings: float | None, input_weights: float | None, kind: str
) -> "list[kp.Penalty | None]":
    """Without any flag for a penalty, the data chooses. With one, the others have the defaults of `Penalty`."""
    if couplings is None and self_couplings is None and input_weights is None and kind == "gaussian":
        return [None]
    defaults = kp.Penalty()
    values = [defaults.couplings] if couplings is None else numbers("--penalty", couplings, float)
    of_inputs = defaults.input_weights if input_weights is None else input_weights
    return [kp.Penalty(value, self_couplings, 0.0, of_inputs, kind) for value in values]


@reads_data
@in_continuous_time(continuous.fit)
def fit(
    file: DataFile,
    n_hidden: Annotated[
        str | None, Option(help="Hidden spins in all, or auto. A list, such as 0,1,2, is cross-validated.")
    ] = None,
    lags: Annotated[str | None, Option(help="Bins of history, or auto.")] = None,
    penalty: Annotated[
        str | None,
        Option(help="On the couplings. A list is cross-validated. By default the data chooses all penalties."),
    ] = None,
    self_penalty: Annotated[float | None, Option(help="On self-couplings; by default the same.")] = None,
    input_penalty: Annotated[float | None, Option(help="On input weights; 1 if another penalty is given.")] = None,
    l1: Annotated[bool, Option("--l1", help="Penalise the couplings' absolute values.")] = False,
    group: Annotated[bool, Option("--group", help="Penalise the length of each pair's whole filter.")] = False,
    time_basis: Annotated[
        int | None, Option(help="Time-dependent biases from this many splines; 0 for one a bin.")
    ] = None,
    signal: Annotated[list[Path] | None, Option(help="A covariate: a table with a column of times.")] = None,
    events: Annotated[list[Path] | None, Option(help="A covariate: a file of event times.")] = None,
    event_window: Annotated[str, Option(help="The start and stop of a response, in seconds after its event.")] = "0,1",
    position: Annotated[list[Path] | None, Option(help="A covariate: times and one or two coordinates.")] = None,
    trial_covariates: Annotated[str | None, Option(help="Columns of the NWB file's table of trials.")] = None,
    trial_table: Annotated[str, Option(help="The name of that table.")] = "trials",
    e_step: Annotated[str, Option(help="auto, exact, gibbs or cavity.")] = "auto",
    n_restarts: Annotated[int, Option(help="Runs from different starts.")] = 1,
    max_iterations: Annotated[int | None, Option(help="For each restart.")] = None,
    initial: Annotated[Path | None, Option(help="A saved fit or network to start from.")] = None,
    held_out: Annotated[float, Option(help="The share of the data kept for scoring; 0 for none.")] = 0.2,
    baselines: Annotated[bool, Option(help="Score simpler models too, at one fit each.")] = True,
    shuffle: Annotated[bool, Option("--shuffle", help="The control: shuffle each unit's trials first.")] = False,
    jitter: Annotated[
        float | None, Option(help="The control without trials: shuffle each unit's bins within so many seconds.")
    ] = None,
    edges: Annotated[bool, Option(help="Test each pair. With hidden spins that can cost more than the fit.")] = True,
    posterior: Annotated[str | None, Option(help="Also draw from the posterior: laplace, nuts, gibbs or svi.")] = None,
    prior: Annotated[str, Option(help="For --posterior: normal, hierarchical, laplace or horseshoe.")] = "hierarchical",
    n_draws: Annotated[int, Option(help="For --posterior: draws, and warm-up steps, in each of 4 chains.")] = 500,
    target_accept: Annotated[float, Option(help="For --posterior nuts or gibbs. Higher takes smaller steps.")] = 0.8,
    n_iterations: Annotated[int, Option(help="For --posterior svi.")] = 2000,
    out: Annotated[Path, Option(help="The folder for the fit and its report.")] = Path("fit"),
    seed: Seed = None,
    as_json: Json = False,
    *,
    reader: dict[str, Any],
) -> None:
    """Learn a network from a recording, score it against baselines, and write a report."""
    from kinising_ppl.core.seeds import resolve_seed
    from kinising_ppl.diagnostics.verdict import affordable_check
    from kinising_ppl.io.report_sections import edges_in_words
    from kinising_ppl.learning.analysis import Analysis, Sampling, prepare
    from kinising_ppl.learning.solver import Settings

    sources = [file, reader["inputs"], reader["trials"] and Path(reader["trials"])]
    sources += [*(signal or []), *(events or []), *(position or [])]
    folder = ResultFolder(out, *sources)
    seed = resolve_seed(seed)
    sampling = None if posterior is None else Sampling(posterior, prior, n_draws, target_accept, n_iterations)
    counts = n_hidden if n_hidden in (None, "auto") else numbers("--n-hidden", n_hidden, int)
    if lags not in (None, "auto") and not str(lags).isdigit():
        raise InputError(f"--lags takes a whole number or auto, but got {lags!r}.")
    n_lags = int(lags) if lags is not None and lags.isdigit() else lags
    if l1 and group:
        raise InputError("Give --l1 or --group, and not both.")
    penalties = _penalties(penalty, self_penalty, input_penalty, "l1" if l1 else "group" if group else "gaussian")
    start = None if initial is None else network_from(initial, None)
    settings = Settings(e_step=e_step, initial=start, n_restarts=n_restarts, max_iterations=max_iterations)
    recording = recording_from(file, reader)
    covariates = covariates_from(
        signal or [], events or [], numbers("--event-window", event_window, float), position or []
    )
    if trial_covariates is not None:
        covariates[trial_table] = kp.read_covariates(file, trial_covariates.split(","), table=trial_table)
    if covariates:
        recording = recording.with_covariates(**covariates)
    train, test = prepare(
        recording, n_time_functions=time_basis, shuffle=shuffle, held_out=held_out, seed=seed, jitter=jitter
    )
    analysis = Analysis(train, counts, penalties, settings, sampling, seed, progress=True, lags=n_lags)

    result, selection = analysis.fit()
    folder.start_with(result)
    keep = folder.keep
    if result.hidden:
        names = [result.network.names[i] if result.network.names else f"spin {i}" for i in result.hidden]
        keep(result.posterior.to_dataframe()[names], "hidden.csv")
    keep(selection, "cross-validation.csv")
    scores = None
    if test is not None and baselines and not result.stopped:
        scores = kp.score_baselines(result, test, unit="bits", progress=True)
    keep(scores, "scores.csv")
    table = None
    remarks = []
    if edges and not result.stopped:
        try:
            table = kp.connections(result, progress=True)
        except InputError as refusal:  # the fit stands, and still gets its report
            remarks.append(f"No pair was tested. {refusal}")
    keep(None if table is None else table.set_index(["source", "target"]), "edges.csv")
    draws = analysis.sample(result)
    keep(draws, "draws.nc")

    facts: dict[str, object] = {
        "n_hidden": len(result.hidden),
        "lags": result.network.filters.shape[-1],
        "penalty": result.penalty.couplings,
        "e_step": result.e_step,
        "iterations": len(result.history),
        "converged": result.converged,
    }
    if test is not None and not baselines and not result.stopped:
        facts["held_out_bits_a_step"] = result.score(test, unit="bits").mean
    check = affordable_check(result)
    sentences = kp.verdict(result, scores, unit="bits", held_out=test, check=check)
    sentences += remarks if table is None else [edges_in_words(table, result.data)]
    if draws is not None:
        facts |= {"posterior_converged": bool(draws.attrs["converged"]), "r_hat": draws.attrs.get("r_hat")}
        if not draws.attrs["converged"]:
            remarks.append(f"The draws of the posterior: {draws.attrs['problems']}")
    kp.write_report(
        result,
        folder.path / "report.html",
        scores=scores,
        unit="bits",
        title=f"Fit of {file.name}",
        tables={} if selection is None else {_SELECTION_HEADING: selection.summary().set_index("n_hidden")},
        remarks=tuple(remarks),
        held_out=None if scores is None else test,
        check=check,
        edges=table,
        draws=draws,
        events={name: given for name, given in covariates.items() if isinstance(given, kp.Events)},
    )
    if as_json:
        facts["verdict"] = sentences
    else:
        echo("\n".join(sentences) + "\n")
    notes = list(train.notes)
    if scores is not None:
        notes.append("Scores are held-out log likelihoods in bits a step; the gain is the fit's over the row.")
    show(as_json, {**facts, "seed": seed, "folder": out, "wrote": [*folder.written, "report.html"]}, scores, notes)
