import copy
import subprocess
import sys
import warnings

import matplotlib
import numpy as np
import pyro
import pytest
import torch
from references import completions, log_joint
from scipy import stats

import kinising_ppl as kp

NETWORK = kp.KineticIsing.random(4, n_hidden=1, seed=0)
SPINS = NETWORK.simulate(6, seed=0)


@pytest.mark.parametrize("symmetry", [-1.0, -0.4, 0.0, 0.7, 1.0])
def test_random_couplings_have_the_stated_moments(symmetry):
    n = 300
    unit = kp.KineticIsing.random(n, 2.0, symmetry, seed=1).couplings.numpy() * np.sqrt(n) / 2
    upper, lower = unit[np.triu_indices(n, 1)], unit.T[np.triu_indices(n, 1)]
    for values, expected in [(upper**2, 1), (lower**2, 1), (upper * lower, symmetry), (unit.diagonal() ** 2, 1)]:
        assert abs(values.mean() - expected) < 4 * stats.sem(values)


def test_simulated_paths_have_the_models_probabilities():
    network = kp.KineticIsing([[0.3, -0.8], [0.5, 0.1]], [0.2, -0.4], [[0.7], [-0.3]])
    inputs, paths = np.array([[5.0], [1.0], [-0.5]]), completions(np.full((3, 2), np.nan))
    drawn = network.simulate(n_trials=40_000, inputs=inputs, seed=0).numpy().reshape(-1, 6)
    counts = np.bincount((drawn > 0) @ 2 ** np.arange(5, -1, -1), minlength=64)
    assert stats.chisquare(counts, 40_000 * np.exp(log_joint(network, paths, inputs))).pvalue > 0.001


def test_one_seed_gives_unrelated_couplings_and_spins():
    products = []
    for seed in range(300):
        network = kp.KineticIsing.random(5, seed=seed)
        products.append((network.couplings[0].sign() * network.simulate(0, seed=seed)[0]).mean())
    assert abs(np.mean(products)) < 4 * stats.sem(products)


def test_a_fresh_seed_is_recorded_and_repeats():
    network = kp.KineticIsing.random(5)
    assert torch.equal(network.couplings, kp.KineticIsing.random(5, seed=network.seed).couplings)
    assert kp.KineticIsing.random(5).seed != network.seed


def test_first_row_is_kept():
    assert NETWORK.simulate(3, n_trials=2, first_row=[1, 0, 0, 1], seed=0)[:, 0].tolist() == [[1, -1, -1, 1]] * 2


def test_every_spelling_of_the_data_gives_one_posterior():
    expected = kp.infer(NETWORK, SPINS).magnetization
    forms = [SPINS[:, :3], SPINS.numpy() > 0, (SPINS > 0).int().tolist(), kp.hide(SPINS, [3]), kp.Recording(SPINS)]
    for form in forms:
        assert torch.equal(kp.infer(NETWORK, form).magnetization, expected)
    assert torch.equal(kp.infer(NETWORK.replace(n_hidden=0), kp.hide(SPINS, [3])).magnetization, expected)


def test_errors_count_unseen_entries_and_ties_go_up():
    posterior = kp.infer(kp.KineticIsing(np.zeros((2, 2)), n_hidden=1), [[-1], [-1], [-1], [-1]])
    assert kp.error_rate(posterior, [[-1, 1], [-1, 1], [-1, 1], [-1, -1]]) == 0.25
    assert posterior.expected_error == 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kp.KineticIsing(np.zeros((2, 3))), "square"),
        (lambda: kp.KineticIsing([[np.inf]]), "finite"),
        (lambda: kp.KineticIsing([[np.nan]]), "finite"),
        (lambda: kp.KineticIsing(np.eye(2), [1, 2, 3]), "biases"),
        (lambda: kp.KineticIsing(np.eye(2), names=["a", "a"]), "distinct"),
        (lambda: kp.KineticIsing(np.eye(2), n_hidden=3), "at most"),
        (lambda: kp.KineticIsing.random(3, symmetry=2), "between -1 and 1"),
        (lambda: kp.KineticIsing.random(10**6), "GB"),
        (lambda: NETWORK.simulate(-1), "n_steps"),
        (lambda: NETWORK.simulate(10**10), "GB"),
        (lambda: kp.infer(NETWORK, SPINS.T), "columns"),
        (lambda: kp.infer(NETWORK, 2 * SPINS), "Spins must be"),
        (lambda: kp.infer(NETWORK, [[1, 0, -1]]), "0 marks a gap"),
        (lambda: kp.infer(NETWORK, "spins.csv"), "read_recording"),
        (lambda: kp.infer(NETWORK, SPINS, method="best"), "one of"),
        (lambda: kp.infer(NETWORK, SPINS, method="exact", damping=0.5), "no option damping"),
        (lambda: kp.infer(NETWORK, SPINS, inputs=np.ones((7, 1))), "weights for 0 inputs"),
        (lambda: kp.infer(NETWORK.replace(input_weights=np.ones((4, 1))), SPINS, inputs=np.ones((6, 1))), "one row"),
        (lambda: kp.infer(NETWORK.replace(names=["a", "b", "c"]), kp.Recording(SPINS, names=list("bacd"))), "order"),
        (lambda: kp.infer(NETWORK, SPINS, method=lambda network, observed: np.zeros(3)), "shape"),
        (lambda: kp.infer(NETWORK, SPINS, method=lambda network, observed: observed), "finite"),
        (lambda: kp.infer(kp.KineticIsing.random(50, n_hidden=40), np.ones((21, 10)), method="exact"), r"2\^40.*GB"),
        (lambda: kp.infer(kp.KineticIsing.random(50, n_hidden=40), np.ones((21, 10)), method="enum"), "GB"),
        (lambda: kp.error_rate(kp.infer(NETWORK, SPINS), kp.hide(SPINS, [3])), "before hide"),
        (lambda: kp.hide(SPINS, [4]), "below 4"),
        (lambda: kp.replica.solve(1.2), "between 0 and 1"),
        (lambda: kp.replica.solve(0.5, -1), "between 0"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def global_state():
    return (
        torch.get_default_dtype(),
        torch.get_num_threads(),
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),  # noqa: NPY002
        list(pyro.get_param_store()),
        dict(matplotlib.rcParams),
        copy.copy(warnings.filters),
    )


@pytest.mark.filterwarnings("ignore::kinising_ppl.ConvergenceWarning")
def test_global_state_is_left_alone(tmp_path):
    def use_everything():
        for method in ("exact", "enum", "cavity", "gibbs"):
            kp.infer(NETWORK, SPINS, method=method)
        kp.estimate_log_evidence(NETWORK, SPINS)
        kp.plot.comparison(kp.compare(kp.simulate_ensemble(4, 2, n_steps=3, n_samples=10)))
        kp.write_report(kp.fit(NETWORK.simulate(50)[:, :3], 1), tmp_path / "report.html")
        kp.sample_couplings(NETWORK.simulate(50), method="svi", n_iterations=10, n_draws=4)

    use_everything()  # other packages add warning filters when first imported
    before = global_state()
    use_everything()
    assert global_state() == before


def test_importing_the_package_and_asking_for_help_load_nothing_heavy():
    code = (
        "import sys, kinising_ppl.cli.app as app\n"
        "try: app.main(['fit', '--help'])\n"
        "except SystemExit: print([m for m in ('torch', 'numpy', 'pandas', 'matplotlib') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip().endswith("[]")


def test_every_public_name_loads_in_a_fresh_process():
    names = ["plot", "models", "replica", *kp.__all__]
    code = f"import kinising_ppl as kp; print(len([getattr(kp, name) for name in {names}]))"
    assert int(subprocess.check_output([sys.executable, "-c", code])) == len(names)
