"""The code in the README and the manual runs and prints what its page states, and the manual covers every name."""

import re
from pathlib import Path

import numpy as np
import pytest

import bayescov as bc
from manual.examples import BLOCK, run_page
from manual.notebook_pages import as_markdown

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]
LIMITS = {"draws": 100, "chains": 2, "tune": 100}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_runs_and_prints_what_is_stated(page):
    run = run_page(page.read_text("utf-8"), page.name, LIMITS)
    for output in run.outputs:
        assert not output.missing, output.text
    names = run.names
    assert names["bc"] is bc
    if page.name == "extending.md":
        fit = names["fit"]
        sigma, length, nugget = (fit.parameters[name].item() for name in ("sigma", "length", "nugget_sd"))
        distance = np.arange(19) / length
        expected = sigma**2 / (1 + distance**2) + nugget**2 * (distance == 0)
        assert fit.converged
        np.testing.assert_allclose(fit.covariance().iloc[0], expected)


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"^::: bayescov\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE))
    assert set(bc.__all__) - listed == {"__version__"}


def test_a_wrong_statement_is_caught():
    page = (
        "```python\nx = -21.53\nprint('x is')\n```\n\n```python\nx\n```\n<!-- prints: -21.5 | 21.5 | 1.53 | x is -->\n"
    )
    first, second = run_page(page, "page.md", LIMITS).outputs
    assert (first.text, first.missing) == ("x is", [])
    assert (second.text, second.missing) == ("-21.53", ["21.5", "1.53", "x is"])


def test_a_plot_shows_its_figure_and_not_its_axes():
    (output,) = run_page(
        "```python\nimport matplotlib.pyplot as plt\nplt.subplots(2, 2)\n```", "page.md", LIMITS
    ).outputs
    assert (output.text, len(output.figures)) == ("", 1)


def test_every_page_and_notebook_is_in_the_navigation():
    listed = set(re.findall(r"[\w/-]+\.md", (ROOT / "mkdocs.yml").read_text("utf-8")))
    assert {f"notebooks/{notebook.stem}.md" for notebook in ROOT.glob("notebooks/*.ipynb")} <= listed
    assert {page.name for page in ROOT.glob("docs/*.md")} <= listed


def test_the_readme_links_every_page_and_has_the_first_page_s_table():
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    assert {page.name for page in ROOT.glob("docs/*.md")} <= set(re.findall(r"\]\(([\w-]+\.md)\)", readme))
    (table,) = re.findall(r"^\| your data .*?\n\n", readme, re.MULTILINE | re.DOTALL)
    assert table in (ROOT / "docs" / "index.md").read_text("utf-8")


def test_a_notebook_s_page_keeps_its_figures():
    notebook = ROOT / "notebooks" / "01-first-analysis.ipynb"
    assert as_markdown(notebook).count("<img") == notebook.read_text("utf-8").count('"image/png"') > 0
