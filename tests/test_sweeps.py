import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr
from references import command

import kinising_ppl as kp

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

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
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
