import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def test_the_core_needs_no_notebook_dask_or_nwb():
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert not [name for name in needs if name.startswith(("ipy", "jupyter", "nb", "dask", "distributed", "pynwb"))]


def test_every_library_that_the_package_imports_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = {re.match(r"[\w-]+", need)[0].replace("-ppl", "").replace("-", "_") for need in project["dependencies"]}
    source = "\n".join(path.read_text("utf-8") for path in (ROOT / "kinising_ppl").rglob("*.py"))
    imported = {
        a or b for a, b in re.findall(r"^\s*(?:import (\w+)[\w. ]*(?:#.*)?$|from (\w+)\S* import)", source, re.M)
    }
    assert imported - declared - sys.stdlib_module_names == {"kinising_ppl", "bs4"}
    assert "beautifulsoup4" in declared


@pytest.mark.slow
def test_the_wheel_runs_in_an_empty_environment_without_a_writable_cache(tmp_path):
    def run(*arguments, **environment):
        return subprocess.check_output(arguments, cwd=tmp_path, text=True, env=os.environ | environment)

    shutil.copytree(ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "build", "site", "*.egg-info"))
    run(sys.executable, "-m", "build", "--wheel", "--outdir", ".", "source")
    (wheel,) = tmp_path.glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert {"kinising_ppl/py.typed", "kinising_ppl/io/templates/fit.html"} <= set(names)
    assert all(name.startswith("kinising_ppl") for name in names)
    run(sys.executable, "-m", "venv", "empty")
    run("empty/bin/pip", "install", "--quiet", "--no-compile", "--constraint", ROOT / "constraints.txt", wheel)
    # A file in the place of each folder for the cache stops even the superuser from writing there.
    for folder in {path.parent for path in tmp_path.glob("empty/lib/*/site-packages/kinising_ppl/**/*.py")}:
        (folder / "__pycache__").touch()
    nowhere = {"XDG_CACHE_HOME": str(wheel), "NUMBA_CACHE_DIR": str(wheel), "MPLCONFIGDIR": str(tmp_path)}
    assert "verdict" in run("empty/bin/kinising", "compare", "--n-samples", "100", **nowhere)
    assert (tmp_path / "comparison.png").exists() and not list(tmp_path.glob("**/site-packages/kinising_ppl/**/*.nbi"))
    shutil.rmtree(tmp_path / "empty")
