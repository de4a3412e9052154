"""What the commands do for `--model glauber` and `--model soft`. Only the flags that are new here carry help."""

from pathlib import Path
from typing import Any

import kinising_ppl as kp
from kinising_ppl.cli.options import Activation, Duration, Leak, Noise, Rate, Reader, StateColumn, Step, Ties
from kinising_ppl.cli.output import check_target, show, write
from kinising_ppl.cli.sources import network_class, network_from, timed_data_from
from kinising_ppl.core.errors import InputError

_TABLES = (".csv", ".nc")
_FLAGS_OF = {"glauber": ("rate",), "soft": ("step", "leak", "noise", "activation", "reading_noise")}


def _given(model: str, **flags: object) -> dict[str, Any]:
    """The flags that were given. One of another family is refused."""
    given = {name: value for name, value in flags.items() if value is not None}
    for name in given.keys() - _FLAGS_OF[model]:
        raise InputError(f"--{name.replace('_', '-')} does not apply to --model {model}.")
    return given


def simulate(
    model: str,
    n_spins: int,
    n_hidden: int | None,
    coupling_strength: float | None,
    symmetry: float,
    network: Path | None,
    n_trials: int | None,
    out: Path,
    network_out: Path | None,
    truth_out: Path | None,
    seed: int | None,
    as_json: bool,
    duration: Duration = None,
    step: Step = None,
    rate: Rate = None,
    leak: Leak = None,
    noise: Noise = None,
    activation: Activation = None,
) -> None:
    from kinising_ppl.core.seeds import resolve_seed

    network_out = network_out or (None if network else out.with_name(f"{out.stem}-network.nc"))
    check_target(out, _TABLES, network)
    check_target(network_out, _TABLES, network, out)
    check_target(truth_out, _TABLES, network, out, network_out)
    seed = resolve_seed(seed)
    settings = _given(model, rate=rate, leak=leak, noise=noise, activation=activation)
    if network:
        drawn = network_from(network, n_hidden, model, **settings)
    else:
        settings |= {} if coupling_strength is None else {"coupling_strength": coupling_strength}
        drawn = network_class(model).random(n_spins, symmetry=symmetry, n_hidden=n_hidden or 0, seed=seed, **settings)
    clock = _given(model, step=step) | ({} if duration is None else {"duration": duration})
    truth = drawn.simulate(n_trials=n_trials, seed=seed, **clock)
    write(kp.hide(truth, drawn.hidden), out)
    write(drawn, network_out)
    write(truth, truth_out)
    facts = {"n_spins": drawn.n_spins, "n_hidden": drawn.n_hidden, "n_trials": truth.n_trials}
    wrote = [path for path in (out, network_out, truth_out) if path]
    show(as_json, {**facts, "total_duration": truth.total_duration, "seed": seed, "wrote": wrote})


def infer(
    model: str,
    file: Path,
    network: Path,
    n_hidden: int | None,
    method: str,
    max_iterations: int | None,
    truth: Path | None,
    out: Path | None,
    seed: int | None,
    as_json: bool,
    reader: Reader,
    duration: Duration = None,
    ties: Ties = None,
    state_column: StateColumn = None,
    step: Step = None,
    rate: Rate = None,
    leak: Leak = None,
    noise: Noise = None,
    activation: Activation = None,
) -> None:
    from kinising_ppl.core.data.layout import flat_rows

    check_target(out, _TABLES, file, network, truth)
    given = network_from(
        network, n_hidden, model, **_given(model, rate=rate, leak=leak, noise=noise, activation=activation)
    )
    reader = reader | {"duration": duration, "ties": ties, "state_column": state_column, "step": step}
    data: Any = timed_data_from(file, model, reader)
    options: dict[str, Any] = {"seed": seed, "progress": True} if model == "glauber" else {}
    options |= {} if max_iterations is None else {"max_iterations": max_iterations}
    posterior: Any = kp.infer(given, data, method=method, **options)
    write(posterior, out)
    facts = {name: getattr(posterior, name, None) for name in ("method", "approximate", "converged", "r_hat", "seed")}
    facts["expected_error"] = posterior.expected_error
    if truth is not None:
        true_data: Any = timed_data_from(truth, model, reader)
        if model == "glauber":
            facts["error_rate"] = kp.error_rate(posterior, true_data)
        elif true_data.row_values.shape == flat_rows(posterior.mean).shape:
            errors = flat_rows(posterior.mean).numpy() - true_data.row_values
            facts["mean_squared_error"] = (errors[flat_rows(posterior.unseen).numpy()] ** 2).mean()
        else:
            raise InputError("--truth must have the data's rows, and all spins, the hidden ones too.")
    facts["log_evidence"] = None if posterior.log_evidence is None else posterior.log_evidence.sum()
    show(as_json, {**facts, "wrote": out}, notes=data.notes)


def inspect(
    model: str,
    file: Path,
    out: Path | None,
    as_json: bool,
    reader: Reader,
    duration: Duration = None,
    ties: Ties = None,
    state_column: StateColumn = None,
    step: Step = None,
) -> None:
    check_target(out, _TABLES, file)
    reader = reader | {"duration": duration, "ties": ties, "state_column": state_column, "step": step}
    data = timed_data_from(file, model, reader)
    write(data, out)
    facts = {"n_units": data.n_spins, "n_trials": data.n_trials, "total_duration": data.total_duration}
    show(as_json, {**facts, "wrote": out}, data.summary(), data.notes)
