"""What a reader of the README, the manual and the notebooks would run."""

import inspect
import re
import runpy
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

import kinising_ppl as kp
from kinising_ppl.core.families import FUNCTIONS
from kinising_ppl.inference.engines import ENGINES

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)
EXAMPLES = runpy.run_path(str(ROOT / "docs" / "examples.py"))
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_draw_their_pictures(page, tmp_path):
    if not EXAMPLES["can_run"](page):
        pytest.skip("KINISING_RECORDINGS is not set")
    text = EXAMPLES["with_outputs"](page, tmp_path)
    assert page.name == "README.md" or text.count("```output") == page.read_text("utf-8").count("```output")


def test_every_task_page_has_an_output_and_a_picture():
    pages = re.findall(r"\S+\.md", (ROOT / "mkdocs.yml").read_text("utf-8").split("Tasks:")[1].split("The mathem")[0])
    assert len(pages) > 20
    for name in pages:
        text = (ROOT / "docs" / name).read_text("utf-8")
        assert "```output" in text and "](figures/" in text, name


def test_an_engine_can_be_added_as_the_manual_says(monkeypatch):
    module = type(sys)("forward")
    exec(BLOCK.search((ROOT / "EXTENDING.md").read_text("utf-8"))[2], vars(module))
    monkeypatch.setitem(sys.modules, "kinising_ppl.inference.forward", module)
    monkeypatch.setitem(ENGINES, "forward", "forward")
    comparison = kp.compare(kp.simulate_ensemble(n_samples=50, method="forward", seed=0))
    assert comparison.study.method == "forward" and "future_check" in comparison.explanation


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("notebooks/**/[0-9]*.ipynb")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_notebooks_are_stored_with_figures_and_run(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert outputs and not [output for output in outputs if output.output_type == "error"]
    if path.parent.name == "notebooks":
        assert any("image/png" in output.get("data", {}) for output in outputs)
        assert (path.parent / "solutions" / path.name).exists()
    monkeypatch.chdir(tmp_path)
    nbclient.execute(notebook, timeout=900)  # so that a stuck kernel fails, and does not hang the run


def test_every_public_name_has_an_example():
    for module in (kp, kp.models, kp.replica, kp.plot):
        for value in (getattr(module, name) for name in module.__all__):
            if inspect.isfunction(value) or (inspect.isclass(value) and not issubclass(value, Warning)):
                assert ">>>" in value.__doc__, value


def test_the_readme_has_the_figures_that_the_studies_wrote():
    assert runpy.run_path(str(ROOT / "inference" / "headlines.py"))["headlines"]() in (ROOT / "README.md").read_text(
        "utf-8"
    )


def test_the_table_of_verbs_agrees_with_the_registry():
    listed = {}
    for line in (ROOT / "docs" / "families.md").read_text("utf-8").split("| Verb |")[1].splitlines():
        cells = line.split(" | ")
        listed |= {verb: cells[2:] for verb in re.findall(r"`(\w+)`", cells[0]) if len(cells) == 4}
    for verb in kp.__all__:
        if (functions := FUNCTIONS.get(getattr(kp, verb))) is not None:
            assert [cell.startswith("Yes") for cell in listed[verb]] == [
                name in functions for name in ("glauber", "soft")
            ]


def test_results_show_their_answer():
    fit = kp.fit(kp.KineticIsing.random(4, 2.0, seed=0).simulate(200, seed=0)[:, :3], 1, seed=0)
    assert "rms_gap" in repr(kp.predictive_check(fit, seed=0)) and "expected_error" in repr(kp.plan_experiment(fit))
    assert "<table" in kp.plan_experiment(fit)._repr_html_() and fit._repr_html_() is None
