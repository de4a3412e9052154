"""No command destroys a file, and whatever is saved comes back."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from references import command

import kinising_ppl as kp
from kinising_ppl.cli.app import main


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ("simulate --n-spins 3", "spins.csv"),
        ("simulate --n-spins 3", "spins-network.nc"),
        ("simulate --n-spins 3 --model glauber", "spins.csv"),
        ("example", "example.csv"),
        ("compare", "comparison.png"),
        ("theory --out t.csv", "t.csv"),
        ("fit data.npy", "fit/draws.nc"),
        ("contrast data.npy data.npy", "contrast/differences.csv"),
    ],
)
def test_a_file_that_exists_is_kept(arguments, name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("data.npy", np.eye(9))
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("my only copy")
    before = contents(tmp_path)
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    assert "--overwrite" in capsys.readouterr().err and contents(tmp_path) == before


def test_a_folder_is_replaced_whole_or_not_at_all(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("data.npy", kp.KineticIsing.random(3, seed=0).simulate(200, seed=0).numpy())
    (tmp_path / "fit").mkdir()
    for name in ("fit.nc", "draws.nc", "notes.txt"):
        (tmp_path / "fit" / name).write_text("earlier")
    before = contents(tmp_path / "fit")
    arguments = ["fit", "data.npy", "--overwrite", "--no-baselines", "--seed", "0"]
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(kp, "write_report", lambda *_, **__: 1 / 0)
        main(arguments)
    assert before.items() <= contents(tmp_path / "fit").items()
    assert kp.load(next((tmp_path / "fit").glob("unfinished-*/fit.nc"))).converged
    command(arguments)
    assert kp.load("fit/fit.nc").converged and not (tmp_path / "fit" / "draws.nc").exists()
    assert (tmp_path / "fit" / "notes.txt").read_text() == "earlier"


def test_a_damaged_chunk_is_computed_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = "sweep --n-observed 4 --n-hidden 1 --n-samples 20 --chunk-size 10 --seed 0 --store chunks --out"
    command([*arguments.split(), "first.csv"])
    chunk = min(tmp_path.glob("chunks/point*"))
    chunk.write_bytes(chunk.read_bytes()[:3000])
    command([*arguments.split(), "second.csv"])
    assert (tmp_path / "first.csv").read_text() == (tmp_path / "second.csv").read_text()


def test_calibration_on_threads_keeps_the_global_seeds():
    def simulate(seed):
        torch.manual_seed(seed)
        mean = torch.randn(20_000)[0]
        return {"mean": mean}, mean + torch.randn(())

    def estimate(reading, seed):
        torch.manual_seed(seed)
        return {"mean": reading / 2 + 0.5**0.5 * torch.randn(20_000)}

    with ThreadPoolExecutor(4) as pool, torch.random.fork_rng():
        alone, shared = (kp.calibrate(simulate, estimate, 60, executor, seed=0) for executor in (None, pool))
    assert torch.equal(alone.ranks["mean"], shared.ranks["mean"])


@pytest.mark.parametrize(
    "column",
    [
        pd.to_datetime(["2020-01-01", None]),
        pd.to_datetime(["2020-01-01 10:00:00.123456789", "2020-07-01 00:00:00.0"]).tz_localize("Europe/Berlin"),
        pd.to_timedelta([1.5, 2], unit="s"),
        pd.Categorical(["b", None], ["b", "a"], ordered=True),
        pd.array([2**60 + 1, None], dtype="Int64"),
        pd.array([True, None], dtype="boolean"),
        pd.Series(["a", None]),
        pd.Series(["a", 1], dtype=object),
    ],
)
def test_any_type_of_pandas_comes_back(column, tmp_path):
    for table in (pd.DataFrame({"x": column, "y": [1.0, 2.0]}), pd.DataFrame({"x": column, "y": 1.0}).set_index("x")):
        kp.save(table, tmp_path / "table.nc")
        pd.testing.assert_frame_equal(kp.load(tmp_path / "table.nc"), table)


def test_any_name_comes_back_and_what_cannot_is_refused(tmp_path):
    dataset = xr.Dataset({"a/b": ("speed (cm/s)", [1.0, 2.0])}, {"speed (cm/s)": [3.0, 4.0]})
    kp.save(dataset, tmp_path / "curves.nc")
    assert kp.load(tmp_path / "curves.nc").identical(dataset)
    with pytest.raises(kp.InputError, match="into text"):
        kp.save(pd.DataFrame({"x": [object()]}), tmp_path / "table.nc")
