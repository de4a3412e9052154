"""Each program in models/ recovers the truth that it simulates."""

import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run(name):
    return runpy.run_path(str(ROOT / "models" / f"{name}.py"))["main"]()


def test_every_model_is_listed_and_tested():
    for path in (ROOT / "models").glob("*.py"):
        assert path.name in (ROOT / "docs" / "bayesian.md").read_text("utf-8") and f"test_{path.stem}" in globals()


def test_known_couplings():
    found = run("known_couplings")
    error = found["expected error"]
    assert abs(found["counted error"] - error) < 4 * (error / 1860) ** 0.5 and error < 0.15


@pytest.mark.slow
def test_unknown_strength():
    found = run("unknown_strength")
    assert abs(found["mean of k"] - found["true k"]) < 3 * found["spread of k"] < 0.6
    assert abs(found["mean of the Bayes error"] - found["true Bayes error"]) < 3 * found["spread of the Bayes error"]


@pytest.mark.slow
def test_sparse_couplings():
    found = run("sparse_couplings")
    assert found["couplings wrongly present or absent"] == 0
    assert found["relative error"] < found["relative error with a Gaussian prior"] / 2


@pytest.mark.slow
def test_dales_law():
    found = run("dales_law")
    assert found["types wrong"] == 0 and found["relative error"] < min(found["relative error without the law"], 0.1)


@pytest.mark.slow
def test_stimulus_driven():
    assert max(run("stimulus_driven").values()) < 0.1


def test_noisy_readings():
    found = run("noisy_readings")
    assert found["most likely noise"] == 0.1 and found["wrong after denoising"] < found["wrong readings"]
    assert found["hidden error"] < found["hidden error, ignoring the noise"]


@pytest.mark.slow
def test_shared_couplings():
    found = run("shared_couplings")
    assert abs(found["mean of the spread"] - found["true spread"]) < 3 * found["its standard deviation"] < 0.2
    assert found["relative error"] < found["relative error alone"]


@pytest.mark.slow
def test_changing_couplings():
    found = run("changing_couplings")
    assert abs(found["mean change"] - found["true change"]) < 0.15 and found["largest other change"] < 0.1
    assert found["error"] < found["error of separate fits"]


def assert_within_three_spreads(found):
    for name in (key.removeprefix("true ") for key in found if key.startswith("true ")):
        assert (
            abs(found[f"mean {name}"] - found[f"true {name}"]) < 3 * found[f"spread of {name}"] < found[f"true {name}"]
        )


@pytest.mark.slow
def test_switching_channels():
    assert_within_three_spreads(run("switching_channels"))


@pytest.mark.slow
def test_soft_oscillator():
    assert_within_three_spreads(run("soft_oscillator"))
