"""Each program in models/ recovers the truth that it simulates."""

import runpy
from pathlib import Path

import pyro
import pytest
import torch
from pyro.infer import Predictive

import kinising_ppl as kp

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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(Pareto|shape parameter|ArviZ is undergoing)")
def test_shared_channels():
    assert run("shared_channels")["rank of partial pooling"] == 0


def arguments_of(name, names, n_trials):
    """Data of the size that a model of the suite expects."""

    def spins(*shape, n_steps=None):
        return 2.0 * torch.randint(2, (*shape, (n_steps or names["N_STEPS"]) + 1, names["N"] - names["N_HIDDEN"])) - 1

    makers = {
        "stimulus_driven": lambda: (spins(n_trials, n_steps=6), torch.randn(n_trials, 7, names["N_INPUTS"])),
        "shared_couplings": lambda: (spins(names["N_SUBJECTS"], names["N_TRIALS"]),),
        "changing_couplings": lambda: (spins(names["N_CONDITIONS"], names["N_TRIALS"]),),
        "switching_channels": lambda: (kp.Glauber.random(4, seed=0).simulate(n_trials=n_trials, seed=0),),
        "soft_oscillator": lambda: (kp.SoftSpins([[0.0]]).simulate(1.0, n_trials=n_trials, seed=0),),
        "soft_stimulus": lambda: (
            kp.SoftSpins(torch.zeros(2, 2)).simulate(1.0, n_trials=n_trials, seed=0).with_inputs(([0, 0.5], [0, 1])),
        ),
        "shared_channels": lambda: (kp.Glauber(torch.zeros(names["N_CELLS"], 3, 3)).simulate(seed=0),),
    }
    return makers.get(name, lambda: (spins(n_trials),))()


@pytest.mark.parametrize(
    "path",
    [each for each in sorted(ROOT.glob("models/*.py")) if "@kp.models.vectorised" in each.read_text("utf-8")],
    ids=lambda path: path.stem,
)
def test_draws_at_once_score_as_they_do_in_turn(path):
    names = runpy.run_path(str(path))
    model = names["model"]
    pyro.set_rng_seed(0)
    plates = [size for name, size in names.items() if name in ("N_SUBJECTS", "N_CONDITIONS", "N_CELLS", "N_TRIALS")]
    for n_draws, n_trials in [(1, 1), (3, 1), (3, 3), *((size, 2) for size in plates)]:
        arguments = arguments_of(path.stem, names, n_trials)
        traces = [pyro.poutine.trace(model).get_trace(*arguments) for _ in range(n_draws)]
        latent = [
            name
            for name in traces[0].stochastic_nodes
            if not pyro.poutine.util.site_is_subsample(traces[0].nodes[name])
        ]
        given = {name: torch.stack([trace.nodes[name]["value"] for trace in traces]) for name in latent}
        name = traces[0].observation_nodes[-1]
        site = Predictive(model, given, parallel=True).get_vectorized_trace(*arguments).nodes[name]
        in_turn = torch.stack([trace.nodes[name]["fn"].log_prob(site["value"]) for trace in traces])
        torch.testing.assert_close(site["fn"].log_prob(site["value"]), in_turn, rtol=1e-5, atol=1e-5)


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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(Pareto|shape parameter|ArviZ is undergoing)")
def test_soft_stimulus():
    found = run("soft_stimulus")
    assert found["rank of the relay"] == 0
    assert_within_three_spreads(found)
