"""Jobs that are too large are refused first, long ones show that they run, and workers do not hang."""

import io
import os
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import xarray as xr
from tqdm.auto import tqdm

import kinising_ppl as kp
from kinising_ppl.core import progress
from kinising_ppl.core.threads import ITEMS_AHEAD, thread_map

SPINS = kp.KineticIsing.random(4, seed=0).simulate(40, seed=0)


def peak_bytes(job):
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "job",
    [
        lambda: kp.fit(SPINS, 20_000),
        lambda: kp.sample_couplings(SPINS, 20_000),
        lambda: kp.cross_validate(SPINS, range(10**9)),
        lambda: kp.cross_validate(SPINS, [0, 20_000]),
        lambda: kp.cross_validate(SPINS, 0, penalty=range(1, 10**9)),
        lambda: kp.sweep({"n_observed": range(10**4), "n_steps": range(10**4)}),
        lambda: kp.sweep({"n_observed": range(10**9)}),
    ],
)
def test_huge_jobs_are_refused_before_they_allocate(job):
    def refused():
        with pytest.raises(kp.InputError, match="KINISING_MEMORY_GB"):
            job()

    refused()  # loads the modules
    assert peak_bytes(refused) < 1e6


def test_a_gibbs_fit_whose_posterior_would_not_fit_is_refused_before_it_starts(monkeypatch):
    spins = kp.KineticIsing.random(20, seed=0).simulate(2000, seed=0)
    monkeypatch.setenv("KINISING_MEMORY_GB", "0.005")
    with pytest.raises(kp.InputError, match="posterior.*shorter"):
        kp.fit(spins, 12, callback=lambda *_: pytest.fail("It began."))


def test_the_gradient_keeps_no_matrix_for_each_stretch_of_time(monkeypatch):
    n = 300
    network = kp.KineticIsing(kp.KineticIsing.random(n, seed=0).couplings.requires_grad_(), n_hidden=1)
    recording = kp.Recording(network.simulate(8000, seed=0)[:, :-1])
    kp.log_evidence(network, recording.select(steps=slice(5)))
    monkeypatch.setenv("KINISING_MEMORY_GB", "0.02")  # 90 windows, whose matrices would take 65 MB
    assert peak_bytes(lambda: kp.log_evidence(network, recording)) < 2e7


def test_threads_run_only_a_little_ahead_of_a_slow_caller():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    started = []
    results = thread_map(started.append, range(100))
    next(results)
    time.sleep(0.1)
    assert len(started) <= 2 * ITEMS_AHEAD
    assert len(list(results)) == 99
    torch.set_num_threads(threads)


def test_enumeration_runs_on_a_threaded_executor():
    settings = {"n_observed": 3, "n_hidden": 2, "n_steps": 10, "n_samples": 16, "chunk_size": 2, "seed": 0}
    with ThreadPoolExecutor(4) as pool:
        found = kp.sweep({"coupling_strength": [1.0]}, method="enum", executor=pool, **settings)
    xr.testing.assert_allclose(found, kp.sweep({"coupling_strength": [1.0]}, **settings))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks by default.")
def test_forked_workers_run_after_the_parent_used_its_threads():
    script = """
import faulthandler, multiprocessing, torch
from concurrent.futures import ProcessPoolExecutor
import kinising_ppl as kp
spins = kp.KineticIsing.random(19, seed=0).simulate(2000, seed=0)
here = kp.fit(spins, 1, seed=0)
torch.ones(10**6).exp()
watchdog = lambda: faulthandler.dump_traceback_later(200, exit=True)
with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), watchdog) as pool:
    kp.sweep({"coupling_strength": [1]}, n_hidden=4, n_samples=200, executor=pool, seed=0)
    print(torch.allclose(pool.submit(kp.fit, spins, 1, seed=0).result().history[:5], here.history[:5]))
print(torch.get_num_threads())
"""
    printed = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}, text=True
    )
    assert printed.split() == ["True", "2"]


@pytest.mark.parametrize("method", ["auto", "exact", "reference", "enum", "cavity", "gibbs"])
def test_absurd_couplings_are_refused(method):
    for size in (1e308, 1e20):
        with pytest.raises(kp.InputError, match="Scale its parameters"):
            kp.infer(kp.KineticIsing(np.full((4, 4), size), n_hidden=1), SPINS, method=method)


def test_fields_that_overflow_are_refused_everywhere():
    network = kp.KineticIsing(np.zeros((4, 4)), None, np.full((4, 1), 1e200))
    for job in (kp.log_evidence, kp.filter_spins, kp.most_likely_path, kp.sample_paths, kp.estimate_log_evidence):
        with pytest.raises(kp.InputError, match="too large"):
            job(network, SPINS, inputs=np.full((41, 1), 1e200))


@pytest.fixture
def bars(monkeypatch):
    """The bars that are drawn when stderr is a notebook's."""
    made = []

    def record(*arguments, **options):
        made.append(tqdm(*arguments, file=io.StringIO(), **options))
        made[-1].shown = not options["disable"]
        return made[-1]

    monkeypatch.setattr(progress, "tqdm", record)
    monkeypatch.setattr(progress, "_in_notebook", lambda: True)
    return made


@pytest.mark.parametrize("method", ["auto", "exact", "reference", "enum", "cavity", "gibbs"])
@pytest.mark.parametrize("wanted", [True, None])
def test_infer_shows_a_bar_when_asked(method, wanted, bars):
    kp.infer(kp.KineticIsing.random(4, n_hidden=1, seed=0), SPINS, method=method, progress=wanted)
    assert [bar.n > 0 for bar in bars if bar.shown] == [True] * bool(wanted)


def test_a_method_that_names_progress_still_receives_it():
    def own(network, observed, progress="its own"):
        received.append(progress)
        return observed

    received = []
    kp.infer(kp.KineticIsing.random(4, seed=0), SPINS, method=own)
    kp.infer(kp.KineticIsing.random(4, seed=0), SPINS, method=own, progress=0.5)
    assert received == ["its own", 0.5]


@pytest.mark.filterwarnings("ignore::kinising_ppl.ConvergenceWarning")
@pytest.mark.parametrize("n_workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_nuts_counts_every_chain_in_a_notebook(n_workers, bars):
    kp.sample_couplings(SPINS[:, :2], n_chains=2, n_warmup=5, n_draws=5, n_workers=n_workers, progress=True, seed=0)
    assert [(bar.n, bar.total) for bar in bars if bar.shown] == [(20, 20)]


@pytest.mark.slow
def test_compiling_is_announced_once_and_only_when_it_happens(tmp_path):
    def printed():
        script = "import kinising_ppl as kp; kp.KineticIsing.random(3).simulate(3)"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True).stderr

    assert printed().count("compiling") == 1
    assert printed() == ""
