import dataclasses
import json
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from stored import (
    COUPLINGS,
    FIXTURES,
    examples,
    examples_since_format_2,
    examples_since_format_3,
    examples_since_format_4,
)

import kinising_ppl as kp
from kinising_ppl.core.arviz_versions import groups_of
from kinising_ppl.core.files import FORMAT_VERSION
from kinising_ppl.core.results import Result
from kinising_ppl.io.storage import KINDS

OLD = FIXTURES / "format-1"


def assert_same(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, Result):
        for field in dataclasses.fields(expected):
            assert_same(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, dict | list | tuple):
        assert len(found) == len(expected)
        for key in expected if isinstance(expected, dict) else range(len(expected)):
            assert_same(found[key], expected[key])
    elif isinstance(expected, xr.Dataset):
        xr.testing.assert_identical(found, expected)
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_index_type=False)
    elif groups_of(expected):
        assert_same(groups_of(found), groups_of(expected))
        assert found.attrs == expected.attrs
    else:
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.arviz
def test_every_kind_of_result_comes_back_whole(tmp_path):
    newer = examples_since_format_2()
    newest = examples_since_format_3() | examples_since_format_4()
    results = examples() | newer | newest
    names = [getattr(module, name) for module in (kp, kp.replica) for name in module.__all__]
    public = {kind for kind in names if isinstance(kind, type) and issubclass(kind, Result)}
    public |= {type(newest["drift_basis"]), type(newest["modulation_basis"])}
    assert public - {type(result) for result in results.values()} == {kp.Penalty}  # which a fit holds
    assert {kind.__name__ for kind in public} == set(KINDS)
    for name, result in results.items():
        kp.save(result, tmp_path / f"{name}.nc")
        assert_same(kp.load(tmp_path / f"{name}.nc"), result)
        with xr.open_dataset(tmp_path / f"{name}.nc") as plain:
            assert (plain.kinising_format, plain.kinising_version) == (FORMAT_VERSION, kp.__version__)


@pytest.mark.arviz
def test_format_2_opens_and_still_works():
    old = {path.stem: kp.load(path) for path in (FIXTURES / "format-2").glob("*.nc")}
    assert len(old) == 35 and old["fit_with_history"].network.filters.shape == (3, 3, 4)
    assert old["own_comparison"].study.sample(1)[0].couplings.tolist() == COUPLINGS
    for family in ("glauber", "soft"):
        evidence = kp.log_evidence(old[f"{family}_network"], old[f"{family}_data"])
        torch.testing.assert_close(evidence, old[f"{family}_posterior"].log_evidence)
        assert old[f"{family}_fit"].score(old[f"{family}_data"]).mean.isfinite()


@pytest.mark.arviz
def test_format_3_opens_and_still_works():
    old = {path.stem: kp.load(path) for path in (FIXTURES / "format-3").glob("*.nc")}
    assert len(old) == 49 and old["drifting_fit"].drift.shape == (2000, 2) and old["calibration"].n_kept == 19
    for fit in (old["driven_glauber_fit"], old["driven_soft_fit"]):
        torch.testing.assert_close(kp.log_evidence(fit.network, fit.data), fit.posterior.log_evidence)


def test_format_4_opens_and_still_works():
    old = {path.stem: kp.load(path) for path in (FIXTURES / "format-4").glob("*.nc")}
    assert len(old) == 60 and old["sparse_comparison"].study.in_degree == 0.5
    assert old["sparse_theory"].cdf(1.0) == 1 and old["learning_comparison"].summary().shape == (1, 8)
    assert old["fit_of_counts"].score(old["fit_of_counts"].data).mean == pytest.approx(old["score_of_counts"].mean)
    assert old["typed_table"].day[0].year == 2020 and "speed (cm/s)" in old["odd_names"].dims


def test_a_fit_with_history_of_format_2_finds_its_weights_again():
    old = kp.load(FIXTURES / "format-2" / "fit_with_history.nc")
    assert old.kept_weights is None
    np.testing.assert_allclose(old.edges().shrunk, old.network.couplings.T.ravel(), atol=1e-12)


@pytest.mark.arviz
def test_format_1_opens_and_still_works(tmp_path):
    old = {path.stem: kp.load(path) for path in OLD.glob("*.nc")}
    assert len(old) == 18 and old["network"].couplings.tolist() == COUPLINGS
    assert old["recording"].names == ("=1+1", "神経") and old["recording"].spins[0][3, 1].isnan()
    torch.testing.assert_close(old["fit"].score(old["recording"]).per_trial, old["score"].per_trial)
    torch.testing.assert_close(kp.log_evidence(*old["study"].sample(3)), old["study"].log_evidence[3])
    torch.testing.assert_close(old["theory"].overlap, kp.replica.solve([0.4, 0.8], 1.0, 3).overlap)
    np.testing.assert_allclose(kp.compare(old["study"]).summary().estimate, old["comparison"].summary().estimate)
    assert kp.hidden_posterior(old["draws"]).magnetization[1].shape == (20, 3)
    store = shutil.copytree(OLD / "store", tmp_path / "store")
    resumed = kp.sweep({"n_hidden": [1, 2]}, n_observed=2, n_steps=2, n_samples=4, store=store)
    xr.testing.assert_allclose(resumed, old["sweep"])


def test_newer_damaged_and_foreign_files_are_refused(tmp_path):
    path, content = tmp_path / "a.nc", (OLD / "network.nc").read_bytes()
    flipped = content.replace(np.array(COUPLINGS).tobytes(), np.zeros(9).tobytes())
    for broken, message in [(content[:3000], "cut short"), (b"", "empty"), (b"a,b\n1,0\n" * 9, "not saved by")]:
        path.write_bytes(broken)
        with pytest.raises(ValueError, match=message):
            kp.load(path)
    path.write_bytes(flipped)
    with pytest.raises(ValueError, match="damaged"):
        kp.load(path)
    path.write_bytes(content)
    with h5py.File(path, "r+") as file:
        file.attrs["kinising_format"] = 99
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        kp.load(path)
    xr.Dataset({"x": ("i", [1])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not saved by"):
        kp.load(path)


@pytest.mark.skipif(sys.platform != "linux", reason="It limits the size of files as Linux does.")
def test_a_full_disk_gives_a_message_and_keeps_the_old_file(tmp_path):
    kp.save(kp.KineticIsing(COUPLINGS), tmp_path / "a.nc")
    script = """
import resource, signal, sys
import kinising_ppl as kp
network, save = kp.KineticIsing.random(300), kp.save
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
try:
    save(network, sys.argv[1])
except kp.InputError as error:
    print(error)
"""
    assert "Cannot write" in subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.nc"], text=True)
    assert kp.load(tmp_path / "a.nc").couplings.tolist() == COUPLINGS and len(list(tmp_path.iterdir())) == 1


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    kp.save(kp.KineticIsing(COUPLINGS), "~/a.nc")
    kp.export_csv(kp.load("~/a.nc"), "~/a.csv")
    kp.sweep({"n_hidden": [1]}, n_observed=2, n_steps=2, n_samples=4, store="~/store")
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
    assert sorted(path.name for path in (tmp_path / "home").iterdir()) == ["a.csv", "a.nc", "store"]


@pytest.mark.parametrize("mode", [0o600, 0o664])
@pytest.mark.parametrize("write", [kp.save, kp.export_csv])
def test_overwriting_keeps_the_mode(write, mode, tmp_path):
    path = tmp_path / "a"
    path.touch()
    path.chmod(mode)
    write(kp.KineticIsing(COUPLINGS), path)
    assert path.stat().st_size and path.stat().st_mode & 0o777 == mode


@pytest.mark.parametrize("name", ["network", "fit"])
def test_a_field_from_a_later_release_is_refused(name, tmp_path):
    dataset = xr.load_dataset(OLD / f"{name}.nc")
    fields = json.loads(dataset.attrs["fields"])
    (fields if name == "network" else fields["network"]["fields"])["delay"] = {"is": "value", "value": 3}
    dataset.assign_attrs(fields=json.dumps(fields)).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    with pytest.raises(kp.InputError, match="delay.*Upgrade"):
        kp.load(tmp_path / "a.nc")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["contrast", "glauber_fit", "soft_fit", "alignment", "own_comparison"])
def test_a_result_that_holds_others_opens_in_a_fresh_process(name):
    script = "import sys, kinising_ppl; kinising_ppl.load(sys.argv[1])"
    subprocess.check_call([sys.executable, "-c", script, FIXTURES / "format-3" / f"{name}.nc"])
