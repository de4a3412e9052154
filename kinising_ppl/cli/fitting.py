"""`kinising fit`: from a file to a report, for every family."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option, echo

import kinising_ppl as kp
from kinising_ppl.cli.fit_flags import JudgingFlags, ModelFlags, SpikeFlags, drift_from, whole_or_auto
from kinising_ppl.cli.folder import result_folder
from kinising_ppl.cli.options import (
    ClockFlags,
    DataFile,
    Json,
    Model,
    Reader,
    Seed,
    check_model,
    numbers,
    reads_data,
    refuse_flags,
)
from kinising_ppl.cli.output import show
from kinising_ppl.cli.sources import covariates_from, network_from, recording_from, timed_data_from
from kinising_ppl.cli.workers import executor_from
from kinising_ppl.core.errors import InputError

if TYPE_CHECKING:
    from kinising_ppl.cli.stages import Analysis
    from kinising_ppl.diagnostics.calls import Calls

_FILES = (
    "fit.nc",
    "couplings.csv",
    "edges.csv",
    "varying.csv",
    "hidden.csv",
    "cross-validation.csv",
    "scores.csv",
    "draws.nc",
    "report.html",
)
_SELECTION_HEADING = "Cross-validation on the training data: penalties, and scores in nats a step"


def _penalties(flags: ModelFlags) -> "list[kp.Penalty | None]":
    """Without any flag for a penalty, the data chooses. With one, the others have the defaults of `Penalty`."""
    if flags.l1 and flags.group:
        raise InputError("Give --l1 or --group, and not both.")
    kind = "l1" if flags.l1 else "group" if flags.group else "gaussian"
    if flags.penalty is None and flags.self_penalty is None and flags.input_penalty is None and kind == "gaussian":
        return [None]
    defaults = kp.Penalty()
    values = [defaults.couplings] if flags.penalty is None else numbers("--penalty", flags.penalty, float)
    of_inputs = defaults.input_weights if flags.input_penalty is None else flags.input_penalty
    return [kp.Penalty(value, flags.self_penalty, 0.0, of_inputs, kind) for value in values]


def _analysis(
    train: "kp.Recording | kp.Flips | kp.Traces", model: str, flags: ModelFlags, judging: JudgingFlags, seed: int
) -> "Analysis":
    from kinising_ppl.cli.stages import Analysis, Sampling, Terms
    from kinising_ppl.core.checks import whole_number
    from kinising_ppl.learning.emission import data_and_emission
    from kinising_ppl.learning.stages import Settings
    from kinising_ppl.learning.terms.term import Specification

    sampling = None
    if judging.posterior is not None:
        sampling = Sampling(
            judging.posterior, judging.prior, judging.n_draws, judging.target_accept, judging.n_iterations
        )
    counts = flags.n_hidden if flags.n_hidden in (None, "auto") else numbers("--n-hidden", flags.n_hidden, int)
    terms = Terms(whole_or_auto("--lags", flags.lags), drift_from(flags.drift), flags.vary_with)
    start = None if flags.initial is None else network_from(flags.initial, None, model)
    specification = Specification(
        None,
        None,
        flags.e_step,
        flags.leak,
        flags.activation,
        flags.reading_noise or None,
        start,
        emission=data_and_emission(train, None, flags.emission)[1],
        hidden_lags=whole_number("--hidden-lags", flags.hidden_lags, 1),
    )
    settings = Settings(start, flags.n_restarts, max_iterations=flags.max_iterations)
    return Analysis(train, counts, _penalties(flags), specification, settings, sampling, seed, terms, progress=True)


def _spikes(file: Path, reader: Reader, flags: SpikeFlags, seed: int) -> "tuple[kp.Recording, dict[str, kp.Events]]":
    """The recording with its covariates and controls, and those covariates that are events."""
    from kinising_ppl.cli.stages import prepared

    recording = recording_from(file, reader)
    window = numbers("--event-window", flags.event_window, float)
    covariates = covariates_from(flags.signal or [], flags.events or [], window, flags.position or [])
    if flags.trial_covariates is not None:
        columns = flags.trial_covariates.split(",")
        covariates[flags.trial_table] = kp.read_covariates(file, columns, table=flags.trial_table)
    if covariates:
        recording = recording.with_covariates(**covariates)
    events = {name: given for name, given in covariates.items() if isinstance(given, kp.Events)}
    return prepared(recording, flags.time_basis, flags.shuffle, flags.jitter, seed), events


@reads_data
def fit(
    file: DataFile,
    *,
    flags: ModelFlags,
    spike_flags: SpikeFlags,
    judging: JudgingFlags,
    out: Annotated[Path, Option(help="The folder for the fit and its report.")] = Path("fit"),
    seed: Seed = None,
    as_json: Json = False,
    model: Model = "parallel",
    clock: ClockFlags,
    reader: Reader,
) -> None:
    """Learn a network from a recording, score it against baselines, and write a report."""
    from kinising_ppl.core.progress import stage
    from kinising_ppl.core.seeds import resolve_seed
    from kinising_ppl.diagnostics.verdict import affordable_check

    check_model(model)
    is_binned = model == "parallel"
    step = "step" if is_binned else "unit of time"
    refuse_flags(model, clock if is_binned else spike_flags)
    refuse_flags(model, flags, () if is_binned else ("emission", "lags", "hidden_lags", "input_penalty", "vary_with"))
    refuse_flags(model, flags, () if model == "soft" else ("leak", "activation", "reading_noise"))
    sources = [file, reader["inputs"], reader["trials"] and Path(reader["trials"])]
    sources += [*(spike_flags.signal or []), *(spike_flags.events or []), *(spike_flags.position or [])]
    with result_folder(out, _FILES, *sources) as folder:
        seed = resolve_seed(seed)
        with stage("Reading"):
            data, events = (
                _spikes(file, reader, spike_flags, seed)
                if is_binned
                else (timed_data_from(file, model, reader | vars(clock)), {})
            )
        train, test = kp.hold_out(data, judging.held_out) if judging.held_out else (data, None)
        analysis = _analysis(train, model, flags, judging, seed)

        with executor_from(flags.workers, flags.scheduler) as executor:
            result, selection = analysis.fit(executor)
        folder.keep(result, "fit.nc")
        folder.keep(result, "couplings.csv")
        if result.hidden and isinstance(result, kp.Fit):
            names = [result.network.names[i] if result.network.names else f"spin {i}" for i in result.hidden]
            folder.keep(result.posterior.to_dataframe()[names], "hidden.csv")
        elif result.hidden:
            folder.keep(result.posterior, "hidden.csv")
        folder.keep(selection, "cross-validation.csv")
        facts: dict[str, object] = {
            "n_hidden": len(result.hidden),
            "lags": 1 if result.lag_basis is None else len(result.lag_basis),
            "penalty": result.penalty.couplings if is_binned else None,
            "e_step": result.e_step,
            "iterations": len(result.history),
            "converged": result.converged,
        }
        scores = None
        if test is not None and not result.stopped:
            if judging.baselines:
                scores = kp.score_baselines(result, test, unit="bits", progress=True)
            else:
                facts[f"held_out_bits_a_{step.replace(' ', '_')}"] = result.score(test, unit="bits").mean
        folder.keep(scores, "scores.csv")
        remarks = []
        edges: Calls = None if judging.edges and not result.stopped else False
        if edges is None:
            with suppress(InputError):  # the fit stands, and its verdict gives the reason
                edges = calls = kp.connections(result, progress=True)
                folder.keep(calls.set_index(["source", "target"]), "edges.csv")
        if not result.stopped and (varying := result.varying_couplings) is not None:
            folder.keep(varying.summary().set_index(["source", "target"]), "varying.csv")
        draws = analysis.sample(result)
        folder.keep(draws, "draws.nc")

        check = affordable_check(result, progress=True)
        sentences = kp.verdict(result, scores, unit="bits", held_out=test, check=check, edges=edges)
        if draws is not None:
            facts |= {"posterior_converged": bool(draws.attrs["converged"]), "r_hat": draws.attrs.get("r_hat")}
            if not draws.attrs["converged"]:
                remarks.append(f"The draws of the posterior: {draws.attrs['problems']}")
        with stage("Writing the report"):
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
                edges=edges,
                draws=draws,
                events=events,
            )
    if as_json:
        facts["verdict"] = sentences
    else:
        echo("\n".join(sentences) + "\n")
    notes = list(train.notes)
    if scores is not None:
        notes.append(f"Scores are held-out log likelihoods in bits a {step}; the gain is the fit's over the row.")
    show(as_json, {**facts, "seed": seed, "folder": out, "wrote": [*folder.written, "report.html"]}, scores, notes)
