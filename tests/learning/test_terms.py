"""A new term, as the manual writes it, and the signatures that all families share."""

import inspect
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.linear_model import PoissonRegressor

import kinising_ppl as kp
from kinising_ppl.core.families import FUNCTIONS
from kinising_ppl.learning import design
from kinising_ppl.learning.stages import Settings, learn

MANUAL = (Path(__file__).parents[2] / "EXTENDING.md").read_text("utf-8")


@pytest.fixture
def population(monkeypatch):
    module = type(sys)("population")
    monkeypatch.setitem(sys.modules, "population", module)
    exec(re.search(r"## Adding a term.*?```python\n(.*?)```", MANUAL, re.DOTALL)[1], vars(module))
    return module.Population


def test_the_manuals_term_is_fitted_scored_and_allowed_for_in_the_edges(population, monkeypatch, tmp_path):
    filters = np.zeros((6, 6, 11))
    filters[..., 1:] = 0.015
    filters[1, 0, 0] = 0.3
    train, test = kp.hold_out(kp.KineticIsing.from_filters(filters, -0.2).simulate(40_000, seed=0))
    without = kp.fit(train, seed=0)
    assert without.network.couplings[2:].mean() > 0  # they stand in for the term
    monkeypatch.setattr(design, "TERMS", [*design.TERMS[:-1], population, design.TERMS[-1]])
    fit = kp.fit(train, seed=0)
    np.testing.assert_allclose(fit.kept_weights["population"], 0.15, atol=0.04)
    gain, error = fit.score(test).gain_over(without.score(test))
    assert gain > 3 * error
    torch.testing.assert_close(fit.posterior.log_evidence, kp.log_evidence(fit.network, train))
    kp.save(fit, tmp_path / "fit.nc")
    edges = kp.load(tmp_path / "fit.nc").edges(fdr=0.001)
    assert edges.query("significant")[["source", "target"]].values.tolist() == [[0, 1]]
    with pytest.raises(kp.InputError, match="do not know the term 'population'"):
        kp.sample_couplings(train)


def test_the_manuals_emission_reaches_the_optimum_of_a_peer_and_gets_a_prior():
    names = {}
    exec(re.search(r"## Adding an emission.*?```python\n(.*?)```", MANUAL, re.DOTALL)[1], names)
    counts = np.random.default_rng(0).poisson(0.5, (3000, 3))
    counts[1:, 1] += counts[:-1, 0] > 0
    likelihood = names["PoissonCounts"](counts)
    found = likelihood.network(learn(likelihood, kp.Penalty(30.0), Settings(), 0).point)
    peer = PoissonRegressor(alpha=30 / 2999, solver="newton-cholesky", tol=1e-10)
    peer.fit(np.where(counts[:-1] > 0, 1, -1), counts[1:, 1])
    np.testing.assert_allclose(found.couplings[1], peer.coef_, atol=1e-4)
    assert learn(likelihood, None, Settings(), 0).chosen.pair_factors.argmin() == 3


@pytest.mark.parametrize("family", ["glauber", "soft"])
def test_help_shows_every_argument_of_every_family_in_short_types(family):
    public = {name: getattr(module, name) for module in (kp, kp.plot) for name in module.__all__}
    for verb in (verb for verb in public.values() if family in FUNCTIONS.get(verb, ())):
        of_a_method = {"n_chains", "tolerance", "max_iterations"} if verb is kp.infer else set()
        assert set(inspect.signature(FUNCTIONS[verb][family]).parameters) - of_a_method <= set(
            inspect.signature(verb).parameters
        ), verb
    assert {"leak", "activation", "reading_noise"} <= set(inspect.signature(kp.fit).parameters)
    for function in filter(inspect.isfunction, public.values()):
        assert "_Supports" not in str(inspect.signature(function)), function


@pytest.mark.parametrize("family", [kp.Glauber, kp.SoftSpins])
def test_a_fit_in_continuous_time_offers_what_the_parallel_one_does(family):
    data = family.random(3, seed=0).simulate(100.0, seed=0)
    levels = []
    fit = kp.fit(data.only([0, 1]), 1, tolerance=0.01, callback=lambda *seen: levels.append(seen[2]), seed=0)
    parallel = kp.fit(kp.KineticIsing.random(3, seed=0).simulate(50, seed=0))
    assert {name for name in dir(parallel) if not name.startswith("_")} <= set(dir(fit))
    assert (fit.e_step, fit.tolerance, fit.history.tolist()) == ("exact", 0.01, levels)
    assert fit.score(data, seed=0).mean == fit.score(fit.as_seen(data)).mean
    assert fit.as_seen(data).ever_seen.tolist() == [True, True, False]
    with pytest.raises(kp.InputError, match="no option lags"):
        kp.fit(data, lags=4)
