"""Commands on the theory and on ensembles of random networks."""

import itertools
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

import kinising_ppl as kp
from kinising_ppl.cli.folder import result_folder
from kinising_ppl.cli.options import (
    MODELS,
    AssumedStrength,
    Bias,
    Correlation,
    Duration,
    InDegree,
    Json,
    Method,
    Model,
    Samples,
    Seed,
    SelfCoupling,
    Step,
    Steps,
    Strength,
    Symmetry,
    numbers,
)
from kinising_ppl.cli.output import check_target, show, write
from kinising_ppl.cli.workers import Scheduler, Workers, executor_from
from kinising_ppl.core.errors import InputError

_TABLES = (".csv", ".nc")
TableFile = Annotated[Path | None, Option(help="For the result: .csv or .nc.")]


def compare(
    n_observed: Annotated[int, Option(help="Seen spins.")] = 32,
    n_hidden: Annotated[int, Option(help="Hidden spins.")] = 8,
    coupling_strength: Strength = None,
    symmetry: Symmetry = 0.0,
    bias: Bias = 0.0,
    self_coupling: SelfCoupling = 0.0,
    model: Model = "parallel",
    duration: Duration = None,
    step: Step = None,
    assumed_strength: AssumedStrength = None,
    correlation: Correlation = 1.0,
    in_degree: InDegree = None,
    n_steps: Steps = 20,
    n_samples: Samples = 2500,
    method: Method = "auto",
    t: Annotated[int | None, Option("--t", help="The row to compare; mid-time by default.")] = None,
    out: Annotated[Path, Option(help="For the figure (.png, .pdf, .svg), the table (.csv) or all (.nc).")] = Path(
        "comparison.png"
    ),
    seed: Seed = None,
    as_json: Json = False,
) -> None:
    """Infer hidden spins in random networks, and test the result against the replica theory.

    For binary spins, it also runs the Pyro program on a few of the networks, and exits with 1 if the exact engine
    differs from it.
    """
    check_target(out, (".png", ".pdf", ".svg", *_TABLES))
    from kinising_ppl.diagnostics.plot.style import new_figure
    from kinising_ppl.diagnostics.pyro_check import check_against_pyro
    from kinising_ppl.ensembles.design import USUAL_STRENGTH
    from kinising_ppl.io.figures import save_figure
    from kinising_ppl.replica.theory import check_row

    t = t if t is None or n_steps < 0 else check_row(t, n_steps)
    study = kp.simulate_ensemble(
        n_observed,
        n_hidden,
        USUAL_STRENGTH if coupling_strength is None else coupling_strength,
        n_steps,
        n_samples,
        symmetry=symmetry,
        bias=bias,
        self_coupling=self_coupling,
        model=model,
        duration=duration,
        step=step,
        assumed_strength=assumed_strength,
        correlation=correlation,
        in_degree=in_degree,
        method=method,
        seed=seed,
        progress=True,
    )
    comparison = kp.compare(study, t)
    check = None if model == "soft" else check_against_pyro(study)
    if out.suffix.lower() in _TABLES:
        write(comparison, out)
    else:
        figure = new_figure(12, 3.6)
        kp.plot.comparison(comparison, ax=figure.subplots(1, 3))
        save_figure(figure, out)
    where = f"on row {comparison.t} of {n_steps}"
    if study.duration is not None:
        where = f"at time {study.times[comparison.t]:g} of {study.duration:g}"
    setting = (
        f"{n_samples:,} networks of {n_observed} seen and {n_hidden} hidden spins, k = {study.coupling_strength:g}, "
        f"{where}. Intervals are {100 * (1 - comparison.level):g}%."
    )
    facts = {
        "verdict": comparison.verdict,
        "explanation": comparison.explanation,
        "pyro_check": check and str(check),
        **({"pyro_gap": check and check.largest_gap} if as_json else {}),
        "method": study.method,
        "seed": study.seed,
        "wrote": out,
    }
    show(as_json, facts, comparison.summary().rename_axis("quantity"), [setting])
    if check and check.failed:
        print(
            "Error: The exact engine disagrees with the Pyro program. This is a bug; please report it.", file=sys.stderr
        )
        raise Exit(1)


def _by_monte_carlo(
    point: tuple[float, float], model: str, length: float | None, settings: dict[str, Any]
) -> "kp.replica.TwoTimeTheory":
    solve: Any = kp.replica.solve_two_time if model == "parallel" else kp.replica.solve_glauber
    return solve(*point, *([] if length is None else [length]), **settings)


def theory(
    observed_fraction: Annotated[str, Option(help="lambda; several may be separated by commas.")] = "0.4",
    coupling_strength: Annotated[str | None, Option(help="k: 1, or 0.5 for soft spins. Several may be given.")] = None,
    n_steps: Annotated[int | None, Option(help="T, for a solution on each row. By default the stationary one.")] = None,
    branch: Annotated[str, Option(help="bayes, uninformed or informed.")] = "bayes",
    symmetry: Symmetry = 0.0,
    bias: Bias = 0.0,
    self_coupling: SelfCoupling = 0.0,
    model: Model = "parallel",
    duration: Duration = None,
    assumed_strength: AssumedStrength = None,
    correlation: Correlation = 1.0,
    in_degree: InDegree = None,
    out: TableFile = None,
    seed: Seed = None,
    as_json: Json = False,
) -> None:
    """Solve the replica equations.

    A symmetry, a bias, a self-coupling or Glauber dynamics takes the two-time theory, at one point and by Monte Carlo.
    It has no stationary form, so T is then 20 by default.
    """
    check_target(out, _TABLES)
    if model not in MODELS:
        raise InputError(f"--model must be one of {', '.join(MODELS)}, but got {model!r}.")
    fractions = numbers("--observed-fraction", observed_fraction, float)
    strengths = numbers("--coupling-strength", coupling_strength or ("0.5" if model == "soft" else "1"), float)
    points = list(itertools.product(fractions, strengths))
    is_the_papers = model == "parallel" and not (symmetry or bias or self_coupling)
    is_wrong = assumed_strength is not None or correlation != 1
    is_sparse = in_degree is not None
    unused = {
        "--in-degree": is_sparse and (is_wrong or not is_the_papers),
        "--branch": branch != "bayes" and (is_wrong or is_sparse or not is_the_papers),
        "--assumed-strength": assumed_strength is not None and not is_the_papers,
        "--correlation": correlation != 1 and not is_the_papers,
        "--n-steps": n_steps is not None and (is_sparse or model != "parallel"),
        "--duration": duration is not None and model != "glauber",
        "--bias": bias and model == "soft",
        "--self-coupling": self_coupling and model == "soft",
        "A list of points": len(points) > 1 and (is_sparse or not (is_the_papers or model == "soft")),
    }
    for flag in filter(unused.get, unused):
        raise InputError(f"{flag} does not apply to this theory. Leave it out.")
    if in_degree is not None:
        sparse = kp.replica.solve_sparse(*points[0], in_degree, seed)
        write(sparse, out)
        show(as_json, {"converged": sparse.converged, "seed": sparse.seed, "wrote": out}, sparse.summary())
    elif is_wrong:
        wrong = kp.replica.solve_mismatched(
            [point[0] for point in points],
            [point[1] for point in points],
            n_steps,
            assumed_strength=assumed_strength,
            correlation=correlation,
        )
        write(wrong, out)
        table = wrong.to_xarray().to_dataframe().reset_index().drop(columns="batch_0")
        show(as_json, {"converged": wrong.converged, "wrote": out}, table)
    elif is_the_papers:
        result = kp.replica.solve(
            [point[0] for point in points], [point[1] for point in points], n_steps, branch=branch
        )
        write(result, out)
        table = result.to_xarray().to_dataframe().reset_index()
        facts = {"branch": result.branch, "converged": result.converged, "wrote": out}
        show(as_json, facts, table.drop(columns=["batch_0", "free_energy_gap"], errors="ignore"))
    elif model == "soft":
        soft = kp.replica.solve_soft([point[0] for point in points], [point[1] for point in points], symmetry=symmetry)
        write(soft, out)
        show(as_json, {"wrote": out}, soft.summary())
    else:
        settings = {"symmetry": symmetry, "bias": bias, "self_coupling": self_coupling, "seed": seed}
        found = _by_monte_carlo(points[0], model, n_steps if model == "parallel" else duration, settings)
        write(found, out)
        show(as_json, {"converged": found.converged, "seed": found.seed, "wrote": out}, found.summary())


def paper(
    out: Annotated[Path, Option(help="The folder for the figures and their numbers.")] = Path("paper"),
    quick: Annotated[bool, Option("--quick", help="Use a fiftieth of the samples.")] = False,
    seed: Seed = None,
    as_json: Json = False,
) -> None:
    """Reproduce the paper's figures and claims, and draw the phase diagram."""
    from kinising_ppl.core.seeds import resolve_seed
    from kinising_ppl.ensembles.experiments import EXPERIMENTS, Budget
    from kinising_ppl.io.figures import write_paper

    budget = Budget(resolve_seed(seed), quick, progress=True)
    with result_folder(out, [name + suffix for name in EXPERIMENTS for suffix in (".csv", ".png")]) as folder:
        paths = write_paper(folder.path, budget)
    show(as_json, {"seed": budget.seed, "folder": out, "wrote": [path.name for path in paths]})


def sweep(
    n_observed: Annotated[str, Option(help="Seen spins. Each of these ten takes a list, such as 8,16,32.")] = "32",
    n_hidden: Annotated[str, Option(help="Hidden spins.")] = "8",
    coupling_strength: Annotated[str | None, Option(help="k: 1, or 0.5 for soft spins.")] = None,
    symmetry: Annotated[str, Option(help="The correlation of J_ij and J_ji.")] = "0",
    n_steps: Annotated[str, Option(help="T.")] = "20",
    bias: Annotated[str, Option(help="Added to every spin's field.")] = "0",
    self_coupling: Annotated[str, Option(help="Added to every J_ii.")] = "0",
    assumed_strength: Annotated[str | None, Option(help="That of the couplings with which to infer.")] = None,
    correlation: Annotated[str, Option(help="Theirs with the true ones.")] = "1",
    in_degree: Annotated[str | None, Option(help="The mean number of parents, for a sparse network.")] = None,
    model: Model = "parallel",
    duration: Duration = None,
    step: Step = None,
    n_samples: Samples = 2500,
    method: Method = "auto",
    chunk_size: Annotated[int, Option(help="Networks in one job.")] = 500,
    workers: Workers = None,
    scheduler: Scheduler = None,
    store: Annotated[Path | None, Option(help="A folder for finished chunks; the same command then resumes.")] = None,
    out: TableFile = None,
    seed: Seed = None,
    as_json: Json = False,
) -> None:
    """Run a grid of ensembles beside the theory."""
    check_target(out, _TABLES)
    given = {
        "n_observed": n_observed,
        "n_hidden": n_hidden,
        "coupling_strength": coupling_strength or ("0.5" if model == "soft" else "1"),
        "symmetry": symmetry,
        "n_steps": n_steps,
        "bias": bias,
        "self_coupling": self_coupling,
        "correlation": correlation,
        "assumed_strength": assumed_strength,
        "in_degree": in_degree,
    }
    lists = {
        name: numbers(f"--{name.replace('_', '-')}", text, int if name.startswith("n_") else float)
        for name, text in given.items()
        if text is not None
    }
    grid = {name: values for name, values in lists.items() if len(values) > 1} or {
        "coupling_strength": lists["coupling_strength"]
    }
    fixed: dict[str, Any] = {name: values[0] for name, values in lists.items() if name not in grid}
    with executor_from(workers, scheduler) as executor:
        result = kp.sweep(
            grid,
            n_samples=n_samples,
            method=method,
            executor=executor,
            store=store,
            chunk_size=chunk_size,
            seed=seed,
            progress=True,
            model=model,
            duration=duration,
            step=step,
            **fixed,
        )
    write(result, out)
    table = result.to_dataframe()
    shown = ["overlap", "overlap_mcse", "overlap_theory", "error_counted", "error_counted_mcse", "error_theory"]
    notes = [] if table.covered.all() else ["No theory covers the points where it is NaN."]
    show(as_json, {"seed": result.attrs["seed"], "wrote": out}, table if as_json else table[shown], notes)
