import dataclasses
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from stored import COUPLINGS, FIXTURES, examples

import kinising_ppl as kp
from kinising_ppl.core.arviz_versions import groups_of
from kinising_ppl.core.results import Result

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
    results = examples()
    public = {kind for name in kp.__all__ if isinstance(kind := getattr(kp, name), type) and issubclass(kind, Result)}
    assert public - {type(result) for result in results.values()} == {kp.Penalty}  # which a fit holds
    for name, result in results.items():
        kp.save(result, tmp_path / f"{name}.nc")
        assert_same(kp.load(tmp_path / f"{name}.nc"), result)
        with xr.open_dataset(tmp_path / f"{name}.nc") as plain:
            assert (plain.kinising_format, plain.kinising_version) == (1, kp.__version__)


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
        file.attrs["kinising_format"] = 2
    with pytest.raises(ValueError, match="format 2.*Upgrade"):
        kp.load(path)
    xr.Dataset({"x": ("i", [1])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not saved by"):
        kp.load(path)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(self, path, **options):
        path.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    kp.save(kp.KineticIsing(COUPLINGS), tmp_path / "a.nc")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", fail)
    with pytest.raises(ValueError, match="No space"):
        kp.save(kp.KineticIsing.random(3), tmp_path / "a.nc")
    assert kp.load(tmp_path / "a.nc").couplings.tolist() == COUPLINGS and len(list(tmp_path.iterdir())) == 1
