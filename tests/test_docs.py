"""The code in the README and the manual runs, and the manual covers every public name."""

import re
from pathlib import Path

import numpy as np
import pytest

import bayescov as bc

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]


# Short runs may draw sampling warnings, which are not what is under test.
@pytest.mark.filterwarnings("ignore::bayescov.BayescovWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    sample = bc.Model.sample

    def short(model, draws=100, **options):
        return sample(model, 100, **{**options, "chains": 2, "tune": 100, "progress": False})

    monkeypatch.setattr(bc.Model, "sample", short)
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), names)
    assert names["bc"] is bc
    if page.name == "extending.md":
        fit = names["fit"]
        sigma, length, nugget = (fit.parameters[name].item() for name in ("sigma", "length", "nugget_sd"))
        distance = np.arange(19) / length
        expected = sigma**2 * (1 + distance) * np.exp(-distance) + nugget**2 * (distance == 0)
        assert fit.converged
        np.testing.assert_allclose(fit.covariance().iloc[0], expected)


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"^::: bayescov\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE))
    assert set(bc.__all__) - listed == {"__version__"}
