import base64
import json
import re
import sys

import numpy as np
import pandas as pd
import pytest

import kinising_ppl as kp
from kinising_ppl.cli.app import main
from kinising_ppl.cli.stages import Analysis
from kinising_ppl.inference.parallel.exact import engine


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(line):
        with pytest.raises(SystemExit) as end:
            main(line.split())
        out, error = capsys.readouterr()
        return (json.loads(out) if "--json" in line else out) if end.value.code == 0 else (end.value.code, error)

    monkeypatch.chdir(tmp_path)
    return run


def test_compare_prints_the_table_and_saves_the_figure(run, tmp_path):
    found = run("compare --n-samples 50 --seed 1 --json")
    expected = kp.compare(kp.simulate_ensemble(n_samples=50, seed=1))
    assert [row["estimate"] for row in found["table"]] == list(expected.summary().estimate)
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")
    assert f"verdict      {expected.verdict}" in run("compare --n-samples 50 --seed 1 --out all.nc")


def test_theory(run):
    assert run("theory --json")["table"][0]["bayes_error"] == pytest.approx(0.2320348, abs=1e-6)
    assert "0.1903" in run("theory --n-steps 20 --coupling-strength 1,2 --out theory.csv")
    assert len(pd.read_csv("theory.csv")) == 42


@pytest.mark.parametrize("suffix", ["csv", "npy", "nc"])
@pytest.mark.parametrize("trials", ["", "--n-trials 3"])
def test_simulate_then_infer(run, suffix, trials):
    run(f"simulate --n-spins 6 --n-hidden 2 {trials} --seed 2 --out a.{suffix} --truth-out all.{suffix}")
    found = run(f"infer a.{suffix} --network a-network.nc --truth all.{suffix} --out m.npy --json")
    network = kp.KineticIsing.random(6, n_hidden=2, seed=2)
    spins = network.simulate(n_trials=3 if trials else None, seed=2)
    np.testing.assert_array_equal(np.load("m.npy"), kp.infer(network, spins).magnetization)
    assert found["error_rate"] == kp.error_rate(kp.infer(network, spins), spins)


def test_inputs_and_plain_couplings_come_from_files(run):
    network = kp.KineticIsing.random(3, n_hidden=1, seed=0)
    inputs, driven = np.linspace(-1, 1, 30)[:, None], network.replace(input_weights=np.ones((3, 1)))
    kp.save(driven, "driven.nc")
    np.savetxt("inputs.txt", inputs)
    np.savetxt("couplings.csv", network.couplings, delimiter=",")
    run("simulate --network driven.nc --inputs inputs.txt --seed 0")
    spins = driven.simulate(inputs=inputs, seed=0)
    found = run("infer spins.csv --network driven.nc --inputs inputs.txt --json")["log_evidence"]
    assert found == pytest.approx(kp.log_evidence(driven, spins, inputs=inputs))
    found = run("infer spins.csv --couplings couplings.csv --json")["log_evidence"]
    assert found == pytest.approx(kp.log_evidence(network, spins))


def test_inspect_flags_units(run, tmp_path):
    (tmp_path / "a.csv").write_text("a,b,c,d\n1,1,0,1\n0,0,0,\n1,1,0,0\n")
    assert run("inspect a.csv --json")["flagged"] == ["b (duplicate of a)", "c (silent)", "d (has gaps)"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("theory --observed-fraction 2", "between 0 and 1"),
        ("compare --method best", "one of"),
        ("compare --n-hidden 40 --method exact", "operations"),
        ("compare --out table.xyz", "ending in"),
        ("inspect missing.csv", "no file"),
        ("inspect square.npy", "Pass --axes,"),
        ("inspect square.npy --axes time,unit --out square.npy", "also an input"),
        ("sweep --n-hidden 2,x", "whole numbers"),
        ("fit square.npy --axes time,unit --posterior best", "one of"),
    ],
)
def test_bad_input_prints_one_line_and_exits_2(run, line, message):
    np.save("square.npy", np.ones((4, 4)))
    code, error = run(line)
    assert code == 2 and message in error and error.count("\n") == 1


@pytest.mark.filterwarnings("ignore::kinising_ppl.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:These hidden spins do not clearly act")
@pytest.mark.slow
def test_fit_writes_a_self_contained_report_in_which_names_stay_text(run, tmp_path):
    names = ["<script>alert(1)</script>", "$x_{$", "神経", "=1+1"]
    spins = kp.KineticIsing.random(5, 2.0, seed=0).simulate(40, n_trials=20, seed=0)[..., :4]
    kp.export_csv(kp.Recording(spins, names=names), "a.csv")
    found = run("fit a.csv --n-hidden 0,1 --posterior svi --n-draws 10 --seed 0 --out out --json")
    assert len(found["table"]) == 6 and kp.load("out/fit.nc").network.names[:4] == tuple(names)
    assert kp.load("out/draws.nc").posterior["couplings"].shape[:2] == (4, 10)
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    images = [base64.b64decode(source.split(",")[1]).decode() for source in re.findall(r'src="([^"]*)"', page)]
    assert len(images) == 10 and "&lt;script&gt;" in page and "href" not in page
    assert all("<script" not in text for text in [page, *images]) and any(">$x_{$<" in image for image in images)


@pytest.mark.slow
def test_the_quick_paper_writes_each_figure_with_its_numbers(run, tmp_path):
    assert len(run("paper --quick --seed 0 --out paper --json")["wrote"]) == 18
    table = pd.read_csv(tmp_path / "paper" / "free_energy.csv")
    assert ((table.free_energy - table.free_energy_theory).abs() < 3 * table.free_energy_mcse + 0.005).all()
    assert pd.read_csv(tmp_path / "paper" / "figure_1.csv").overlap_theory[10] == pytest.approx(
        kp.replica.solve(7 / 17, 1.0, 20).overlap[10].item()
    )


def test_compare_fails_if_the_exact_engine_differs_from_pyro(run, monkeypatch):
    line = "compare --n-samples 20 --n-hidden 3 --seed 1 --out a.csv --overwrite --json"
    assert run(line)["pyro_gap"] < 1e-10
    assert (
        "skipped"
        in run("compare --n-samples 2 --n-hidden 30 --method cavity --out b.csv --seed 1 --json")["pyro_check"]
    )
    right = engine.marginals
    monkeypatch.setattr(engine, "marginals", lambda *a, **k: tuple(x * (1 - 1e-7) for x in right(*a, **k)))
    code, error = run(line)
    assert code == 1 and "disagrees with the Pyro program" in error


def test_a_bug_is_not_reported_as_bad_input(monkeypatch):
    monkeypatch.setattr(kp.replica, "solve", lambda *_, **__: int("a bug"))
    with pytest.raises(ValueError, match="a bug"):
        main(["theory"])


@pytest.fixture
def spins_file(tmp_path):
    kp.export_csv(kp.Recording(kp.KineticIsing.random(4, 2.0, seed=0).simulate(300, seed=0)[:, :3]), tmp_path / "a.csv")


@pytest.mark.filterwarnings("default::kinising_ppl.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:The data does not fix these couplings")
def test_a_second_fit_leaves_no_table_of_the_first_and_can_go_on_from_it(run, spins_file, tmp_path):
    run("fit a.csv --n-hidden 1 --penalty 1,2 --max-iterations 2 --seed 0")
    (tmp_path / "fit" / "mine.txt").touch()
    found = run("fit a.csv --held-out 0 --initial fit/fit.nc --overwrite --json")
    assert found["n_hidden"] == 1 and found["converged"]
    assert {path.name for path in (tmp_path / "fit").iterdir()} == {
        "mine.txt",
        "fit.nc",
        "couplings.csv",
        "edges.csv",
        "hidden.csv",
        "report.html",
    }


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out a.csv/fit", "is a file"),
        pytest.param(
            "--out /proc/fit", "Cannot write", marks=pytest.mark.skipif(sys.platform != "linux", reason="No /proc.")
        ),
        ("--n-hidden 0,24 --posterior nuts", "Lower --n-hidden"),
        ("--n-hidden 0,20000", "KINISING_MEMORY_GB"),
    ],
)
def test_fit_checks_the_whole_job_before_it_starts(run, spins_file, flags, message, monkeypatch):
    monkeypatch.setattr(Analysis, "fit", lambda *_: pytest.fail("It began."))
    code, error = run(f"fit a.csv {flags}")
    assert code == 2 and message in error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These hidden spins do not clearly act")
@pytest.mark.filterwarnings("ignore:The data does not fix these couplings")
def test_fit_takes_history_and_covariates_and_opens_with_a_verdict(run, tmp_path):
    generator = np.random.default_rng(0)
    cues = np.arange(1.0, 59, 2)
    trains = {unit: np.append(generator.uniform(0, 60, 200), cues + 0.1 + 0.01 * unit) for unit in range(3)}
    pd.DataFrame([(unit, time) for unit in trains for time in trains[unit]], columns=["unit", "time"]).to_csv(
        "a.csv", index=False
    )
    np.savetxt("cue.txt", cues)
    pd.DataFrame({"time": np.arange(61.0), "x": generator.random(61)}).to_csv("speed.csv", index=False)
    flags = "--bin-width 0.01 --lags 8 --n-hidden 1 --events cue.txt --event-window 0,0.3 --signal speed.csv --seed 0"
    assert run(f"fit a.csv {flags}").splitlines()[3].startswith("On held-out data, the fit")
    found = kp.load("fit/fit.nc")
    assert found.network.filters.shape == (4, 4, 8) and found.data.input_names[:2] == ("speed", "cue +0 s")
    assert pd.read_csv("fit/scores.csv", index_col=0).gain["independent units"] > 0
    assert list(pd.read_csv("fit/hidden.csv")) == ["time_s", "hidden 1"]
    assert (
        "table" not in run(f"fit a.csv {flags} --no-baselines --overwrite --json")
        and not (tmp_path / "fit/scores.csv").exists()
    )
