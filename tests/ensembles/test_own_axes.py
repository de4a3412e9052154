import numpy as np
import pytest

import kinising_ppl as kp

SMALL = {"n_steps": 4, "n_samples": 10, "seed": 0}


def sparse(generator, n_spins, density=0.1):
    return generator.normal(size=(n_spins, n_spins)) * (generator.random((n_spins, n_spins)) < density)


def gaussian(generator, n_spins, coupling_strength):
    return generator.normal(size=(n_spins, n_spins)) * coupling_strength / n_spins**0.5


def timid(network, observed, factor):
    return factor * kp.infer(network, observed).magnetization


def test_an_axis_that_the_network_does_not_take_is_refused():
    with pytest.raises(kp.InputError, match="does not take coupling_strength"):
        kp.sweep({"coupling_strength": [0.5, 1]}, network=sparse, **SMALL)


def test_axes_reach_the_network_and_the_method(tmp_path):
    sizes = {"n_observed": 4, "n_hidden": 2, "method": timid, **SMALL}
    grid = {"density": [0.2, 0.9], "factor": [0.5, 1.0]}
    table = kp.sweep(grid, network=sparse, store=tmp_path, **sizes)
    study = kp.simulate_ensemble(network=lambda generator, n: sparse(generator, n, 0.9), factor=0.5, **sizes)
    assert table.overlap.sel(density=0.9, factor=0.5) == pytest.approx(study.by_network()["overlap"][:, 2].mean())
    assert kp.sweep(grid, network=sparse, store=tmp_path, **sizes).identical(table)
    assert kp.plot.error_curve(table).get_xlabel() == "density"


def test_the_observed_fraction_keeps_the_hidden_spins_or_all_spins():
    by_count = kp.sweep({"n_observed": [2, 8]}, n_hidden=2, **SMALL)
    by_fraction = kp.sweep({"observed_fraction": [0.5, 0.8]}, n_hidden=2, **SMALL)
    np.testing.assert_array_equal(by_fraction.overlap, by_count.overlap)
    assert kp.sweep({"observed_fraction": [0.8]}, n_spins=10, **SMALL).overlap.item() == by_count.overlap[1]
    with pytest.warns(UserWarning, match="0.333 in place of 0.3"):
        assert kp.sweep({"observed_fraction": [0.3]}, n_hidden=2, **SMALL).observed_fraction.item() == 1 / 3


@pytest.mark.slow
def test_the_papers_ensemble_as_a_function_has_a_gap_of_finite_size():
    study = kp.simulate_ensemble(16, 4, 3.0, network=gaussian, seed=0)
    assert kp.compare(study, theory=kp.replica.solve(0.8, 3.0, 20)).verdict == "finite size"
