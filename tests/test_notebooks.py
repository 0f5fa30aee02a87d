"""The notebooks are committed executed and clean, and still run."""

import importlib.util
import re
import sys
from pathlib import Path

import nbformat
import pytest

from tests.shared import shared_path

ROOT = Path(__file__).resolve().parents[1]
specification = importlib.util.spec_from_file_location("run_notebooks", ROOT / "notebooks" / "run.py")
run = importlib.util.module_from_spec(specification)
specification.loader.exec_module(run)

FEW = {"DRAWS": 40, "CHAINS": 1, "TUNE": 60, "REPLICATES": 40, "IMPUTATIONS": 3}
each_notebook = pytest.mark.parametrize("path", run.NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def count_figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_the_manual_lists_every_notebook():
    listed = re.findall(r"/(\d\d-[\w-]+\.ipynb)\)", (ROOT / "docs" / "notebooks.md").read_text(encoding="utf-8"))
    assert listed
    assert listed == [path.name for path in run.NOTEBOOKS]


@each_notebook
def test_is_committed_executed_and_clean(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert notebook.metadata == run.METADATA
    assert count_figures(notebook) > 0
    assert path.stat().st_size < 400_000
    for output in outputs(notebook):
        assert output.output_type != "error"
        assert output.get("name") != "stderr"
        data = output.get("data", {})
        assert set(data) <= {"text/plain", "text/html", "image/png"}
        text = "".join([output.get("text", ""), data.get("text/plain", ""), data.get("text/html", "")])
        assert not re.search(r"/(home|tmp|Users|work)/|site-packages|<progress|Warning:", text)


@each_notebook
def test_runs_with_few_draws(path):
    notebook = nbformat.read(path, as_version=4)
    cells, figures = code_cells(notebook), count_figures(notebook)
    for name in re.findall(r'datasets\.load\("(cattle|race|cochlear)"\)', "".join(cell.source for cell in cells)):
        shared_path(f"{name}.csv")
    settings = re.findall(r"^(\w+) = ", cells[0].source, flags=re.MULTILINE)
    assert "DRAWS" in settings
    cells[0].source = "\n".join(f"{name} = {FEW[name]}" for name in settings)
    run.execute(notebook)
    assert count_figures(notebook) == figures


def test_the_runner_rewrites_a_good_notebook_and_leaves_a_failing_one(tmp_path, monkeypatch, capsys):
    good, bad = tmp_path / "01-good.ipynb", tmp_path / "02-bad.ipynb"
    for path, source in {good: "import sys; print(sys.executable)", bad: "1 / 0"}.items():
        nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)]), path)
    before = bad.read_bytes()
    monkeypatch.setattr(run, "NOTEBOOKS", [good, bad])
    assert run.main([]) == 1
    assert outputs(nbformat.read(good, as_version=4))[0].text.strip() == sys.executable
    assert bad.read_bytes() == before
    assert "ZeroDivisionError" in capsys.readouterr().err


def test_the_runner_refuses_an_unknown_name(capsys):
    with pytest.raises(SystemExit):
        run.main(["99"])
    assert "01-first-analysis" in capsys.readouterr().err
