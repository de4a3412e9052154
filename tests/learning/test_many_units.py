"""The short cuts for hundreds of units, held against the whole calculation on a few."""

import os
import signal
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster, WorkerPlugin
from scipy.stats import binom
from spike_trains import bursting_trains, bursting_units

import kinising_ppl as kp
from kinising_ppl.analysis.drive import confounding
from kinising_ppl.learning.climbing import by_unit
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.likelihoods.parallel import regression
from kinising_ppl.learning.priors import evidence

pytestmark = pytest.mark.filterwarnings("ignore::kinising_ppl.DataWarning")
UNITS = bursting_units(12, 2)


@pytest.fixture
def as_if_many(monkeypatch):
    def pretend():
        monkeypatch.setattr(by_unit, "FLOATS_FOR_BLOCKS", 0)
        monkeypatch.setattr(regression, "_TARGETS_IN_A_GROUP", 5)
        monkeypatch.setattr(evidence, "_MOST_WEIGHTS_OF_PAIRS", 24)

    return pretend


def test_groups_of_targets_reach_the_joint_optimum(as_if_many):
    generator = np.random.default_rng(0)
    data = UNITS.with_inputs(generator.normal(size=(len(UNITS.values), 2)))
    options = {"lags": 16, "penalty": 10.0, "mask": generator.random((12, 12)) < 0.8}
    joint = kp.fit(data, **options)
    as_if_many()
    apart = kp.fit(data, **options)
    assert apart.converged and len(apart.history) == 3
    assert abs(apart.history[-1] - joint.history[-1]) < 0.02
    torch.testing.assert_close(apart.network.filters, joint.network.filters, atol=0.02, rtol=0)


def test_a_prior_from_some_of_the_sources_predicts_as_well(as_if_many):
    train, test = kp.hold_out(UNITS)
    whole = kp.fit(train, lags=64, seed=0).score(test)
    as_if_many()
    gain, _ = kp.fit(train, lags=64, seed=0).score(test).gain_over(whole)
    assert abs(gain) < 0.05 * whole.gain_over(kp.fit(train, seed=0).score(test))[0]


def test_each_pairs_information_is_its_part_of_the_whole_block():
    log_posterior, point, _ = kp.fit(UNITS, lags=16, penalty=10.0).optimum()
    design = log_posterior.likelihood.design
    information = log_posterior.likelihood.information(point, "errors", 0)
    for target in (0, 7):
        block, bias = information.block(target), design.n_spins
        expected = design.pair_blocks(block - np.outer(block[bias], block[bias]) / block[bias, bias])
        np.testing.assert_allclose(information.of_pairs.blocks[target], expected, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(information.of_pairs.skew, design.by_pair(information.skew), atol=0.01)


@pytest.mark.slow
def test_candidates_get_the_estimates_and_errors_of_the_whole_table(as_if_many, monkeypatch):
    monkeypatch.setattr(confounding, "DRIVE_LEVEL", 0.0)  # its correction has errors of its own
    trains, synapses = bursting_trains(16, 10)
    recording = kp.read_recording(trains, bin_width=0.005)
    whole = kp.fit(recording, lags=16, seed=0).edges().query("kind == 'seen'")
    as_if_many()
    screened, penalised = (
        kp.fit(recording, lags=16, penalty=penalty, seed=0).edges().query("kind == 'seen'") for penalty in (None, 1e4)
    )
    is_real = synapses[whole.target.astype(int), whole.source.astype(int)]
    n_spikes = np.array([len(train) for train in trains.values()])[whole.target.astype(int)]
    is_clear = (whole.p_value < 1e-6) & (n_spikes > 10 * 49)  # with fewer for each weight, the whole fit is too large
    assert is_clear.any() and screened.significant[is_clear].all()
    assert ((screened.coupling - whole.coupling).abs() < 0.5 * whole.standard_error)[is_clear].all()
    np.testing.assert_allclose(screened.standard_error[is_clear], whole.standard_error[is_clear], rtol=0.1)
    assert screened.significant[~is_real].sum() <= binom.ppf(0.999, screened.significant.sum(), 0.05)
    is_covered = ((screened.lower < 0) & (screened.upper > 0))[~is_real]
    assert is_covered.sum() >= binom.ppf(0.001, len(is_covered), 0.95)
    assert ((penalised.coupling - screened.coupling).abs() < 0.1 * screened.standard_error).all()


def test_the_posterior_of_complete_data_holds_bytes_until_it_is_read(tmp_path):
    fit = kp.fit(UNITS, penalty=10.0)
    kp.save(fit, tmp_path / "fit.nc")
    assert vars(fit.posterior)["magnetization"].element_size() == 1
    for posterior in (fit.posterior, kp.load(tmp_path / "fit.nc").posterior):
        assert torch.equal(posterior.magnetization, UNITS.spins.double())


@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_calls_and_survives_a_death(as_if_many, tmp_path, monkeypatch):
    class Death(WorkerPlugin):
        """The first worker to start a second job dies."""

        n_jobs = 0

        def transition(self, key, start, finish, **_):
            self.n_jobs += finish == "executing"
            if self.n_jobs == 2 and not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                os.kill(os.getpid(), signal.SIGKILL)

    as_if_many()
    sent = []
    monkeypatch.setattr(Design, "__getstate__", lambda design: sent.append(design.shape) or vars(design))
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client:
        client.register_plugin(Death())
        shared = kp.fit(UNITS, lags=16, executor=client.get_executor(), seed=0)
        calls = kp.connections(shared, executor=client.get_executor())
    serial = kp.fit(UNITS, lags=16, seed=0)
    torch.testing.assert_close(shared.network.filters, serial.network.filters)
    np.testing.assert_allclose(calls.p_value, kp.connections(serial).p_value, atol=1e-6)
    assert (tmp_path / "died").exists()
    assert len(sent) == 2  # once for the fit, and once for the table


@pytest.mark.slow
def test_groups_of_targets_on_an_executor_give_the_serial_result(as_if_many):
    as_if_many()
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        shared = kp.fit(UNITS, lags=16, executor=executor, seed=0)
        calls = kp.connections(shared, executor=executor)
    serial = kp.fit(UNITS, lags=16, seed=0)
    torch.testing.assert_close(shared.network.filters, serial.network.filters)
    np.testing.assert_allclose(calls.p_value, kp.connections(serial).p_value, atol=1e-6)
