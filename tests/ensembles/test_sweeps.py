import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import h5py
import numpy as np
import pytest
import xarray as xr
from references import command

import kinising_ppl as kp
from kinising_ppl.ensembles import store as sweep_store

GRID = {"coupling_strength": [1.0, 2.0]}
SETTINGS = {"n_observed": 6, "n_hidden": 3, "n_samples": 120, "seed": 5}
FLAGS = [
    "sweep",
    "--coupling-strength",
    "1,2",
    "--n-observed",
    "6",
    "--n-hidden",
    "3",
    "--n-samples",
    "120",
    "--seed",
    "5",
]


@pytest.fixture(scope="module")
def serial():
    return kp.sweep(GRID, **SETTINGS)


def files_in(folder):
    return {path.name: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.glob("[!.]*.nc")}


def wait_for_chunks(folder, count):
    deadline = time.monotonic() + 300
    while len(list(folder.glob("point-*"))) < count and time.monotonic() < deadline:
        time.sleep(0.002)


def test_a_point_is_the_ensemble_of_the_same_seed(serial):
    table = kp.compare(kp.simulate_ensemble(coupling_strength=2.0, **SETTINGS)).summary()
    point = serial.sel(coupling_strength=2.0)
    assert point.overlap == pytest.approx(table.estimate["overlap"], abs=1e-12)
    assert point.error_theory == pytest.approx(table.theory["error_counted"], abs=1e-12)


def test_chunks_and_workers_change_nothing(serial):
    with ThreadPoolExecutor(2) as pool:
        xr.testing.assert_identical(kp.sweep(GRID, executor=pool, chunk_size=17, **SETTINGS), serial)


def test_other_settings_are_refused_and_nothing_is_overwritten(serial, tmp_path):
    kp.sweep(GRID, store=tmp_path, chunk_size=50, **SETTINGS)
    before = files_in(tmp_path)
    for change in ({"seed": 6}, {"n_hidden": 2}, {"n_samples": 60}, {"method": "cavity"}):
        with pytest.raises(ValueError, match="other settings"):
            kp.sweep(GRID, store=tmp_path, **SETTINGS | change)
    xr.testing.assert_identical(kp.sweep(GRID, store=tmp_path, chunk_size=7, **SETTINGS | {"seed": None}), serial)
    assert files_in(tmp_path) == before


@pytest.mark.slow
def test_a_killed_sweep_resumes_on_local_workers(serial, tmp_path):
    store = ["--store", str(tmp_path / "store")]
    with subprocess.Popen([sys.executable, "-m", "kinising_ppl", *FLAGS, *store, "--chunk-size", "2"]) as process:
        wait_for_chunks(tmp_path / "store", 60)
        process.kill()
    before = files_in(tmp_path / "store")
    assert 60 < len(before) < 121
    command([*FLAGS, *store, "--workers", "2", "--out", str(tmp_path / "table.nc")])
    xr.testing.assert_equal(kp.load(tmp_path / "table.nc"), serial)
    assert before.items() < files_in(tmp_path / "store").items()


@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_numbers_even_if_it_loses_a_worker(serial, tmp_path):
    from distributed import Client, LocalCluster

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client:
        command(
            [*FLAGS, "--scheduler", cluster.scheduler_address, "--chunk-size", "20", "--out", str(tmp_path / "a.nc")]
        )
        xr.testing.assert_equal(kp.load(tmp_path / "a.nc"), serial)
        victim, finished = min(client.run(os.getpid).values()), []

        def kill_one():
            wait_for_chunks(tmp_path / "store", 3)
            os.kill(victim, signal.SIGKILL)
            finished.append(len(list((tmp_path / "store").glob("point-*"))))

        killer = threading.Thread(target=kill_one)
        killer.start()
        found = kp.sweep(GRID, executor=client.get_executor(), store=tmp_path / "store", chunk_size=2, **SETTINGS)
        killer.join()
    assert finished[0] < 120
    xr.testing.assert_identical(found, serial)


SMALL = {"n_observed": 2, "n_hidden": 1, "n_steps": 3, "n_samples": 6}
FACTOR = 1.0


class Shrink:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, network, observed):
        return self.factor * kp.infer(network, observed).magnetization


def shrink_by(network, observed, factor):
    return Shrink(factor[2000])(network, observed)


def read_global(network, observed):
    return Shrink(FACTOR)(network, observed)


def with_factor(kind, factor, monkeypatch):
    """The arguments of a sweep whose method shrinks m, with the factor kept in one of the places that it can hide."""
    array = np.ones(4000)
    array[2000] = factor  # where a repr leaves it out
    monkeypatch.setitem(globals(), "FACTOR", factor)
    lock = threading.Lock()  # which cannot be digested
    return {
        "attribute": {"method": Shrink(factor)},
        "bound method": {"method": Shrink(factor).__call__},
        "partial": {"method": partial(shrink_by, factor=array)},
        "closure": {"method": lambda network, observed: shrink_by(network, observed, array)},
        "default": {"method": lambda network, observed, factor=factor: Shrink(factor)(network, observed)},
        "option": {"method": shrink_by, "factor": array},
        "global of a helper": {"method": lambda network, observed: read_global(network, observed)},
        "opaque": {"method": lambda network, observed: lock and shrink_by(network, observed, array)},
    }[kind]


@pytest.mark.parametrize(
    "kind", ["attribute", "bound method", "partial", "closure", "default", "option", "global of a helper", "opaque"]
)
def test_a_store_knows_the_state_of_its_method(kind, tmp_path, monkeypatch):
    first = kp.sweep(GRID, store=tmp_path, **SMALL, **with_factor(kind, 1.0, monkeypatch))
    with pytest.raises(kp.InputError, match="other settings"):
        kp.sweep(GRID, store=tmp_path, **SMALL, **with_factor(kind, 0.1, monkeypatch))
    xr.testing.assert_identical(kp.sweep(GRID, store=tmp_path, **SMALL, **with_factor(kind, 1.0, monkeypatch)), first)


def test_a_store_without_a_digest_is_checked_against_its_samples(tmp_path):
    first = kp.sweep(GRID, store=tmp_path, method=Shrink(1.0), **SMALL)
    with h5py.File(tmp_path / "settings.nc", "r+") as file:
        del file.attrs["method_state"]
    with pytest.raises(kp.InputError, match="other results"):
        kp.sweep(GRID, store=tmp_path, method=Shrink(0.1), **SMALL)
    xr.testing.assert_identical(kp.sweep(GRID, store=tmp_path, method=Shrink(1.0), **SMALL), first)


def test_two_sweeps_that_open_a_new_store_together_share_one_seed(tmp_path, monkeypatch):
    barrier, write = threading.Barrier(2, timeout=60), sweep_store.write_netcdf

    def write_together(data, path, **options):
        if path.name == "settings.nc":
            barrier.wait()  # both have found the store empty
        write(data, path, **options)

    monkeypatch.setattr(sweep_store, "write_netcdf", write_together)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: kp.sweep(GRID, store=tmp_path, chunk_size=2, **SMALL), range(2))
    for found in (second, kp.sweep(GRID, store=tmp_path, **SMALL), kp.sweep(GRID, seed=first.seed, **SMALL)):
        xr.testing.assert_identical(found, first)
