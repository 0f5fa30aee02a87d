import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayescov as bc
from bayescov.base.tables import show_number
from bayescov.errors import held_warnings
from bayescov.report import attendance
from bayescov.report.choice import choose_effects
from tests.shared import load

DENTAL = load("dental")


class Page(HTMLParser):
    """A report's tags, the text of each section, and the text of its pictures."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.pictures, self.sections, self.current = set(), [], [], {"top": ""}, "top"
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.links += [attributes[name] for name in ("src", "href") if name in attributes]
        if tag == "section":
            self.current = attributes["id"]
            self.sections[self.current] = ""
        if tag == "img":
            picture = ElementTree.fromstring(base64.b64decode(attributes["src"].split(",")[1]))
            self.pictures.append([text.strip() for text in picture.itertext()])

    def handle_data(self, data):
        self.sections[self.current] += f"{data} "


@pytest.fixture
def report(tmp_path):
    def report(fit, **options):
        fit.report(tmp_path / "report.html", **{"replicates": 20, "seed": 1, **options})
        return Page(tmp_path / "report.html")

    return report


def dental(covariance=None, formula="distance ~ C(age) * sex", data=DENTAL, **options):
    return bc.Model(formula, data, "subject", "age", covariance or bc.Autoregressive(), **options)


def test_an_estimate_s_page(report):
    model = bc.Model("bdi ~ bdi_pre + drug + treatment * C(month)", load("btheb"), "subject", "month")
    fit = model.optimize("reml")
    page = report(fit, inference="kenward-roger")
    assert list(page.sections)[1:] == [
        "effects",
        "data",
        "model",
        "diagnostics",
        "estimates",
        "regressogram",
        "versions",
    ]
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert len(page.pictures) == 3
    assert f"{fit.log_likelihood:.3f}" in page.sections["diagnostics"]
    assert all(show_number(value) in page.sections["estimates"] for value in fit.summary()["estimate"])
    differences = fit.differences("treatment", by="month", inference="kenward-roger")["standard_error"]
    assert all(show_number(value) in page.sections["effects"] for value in differences)
    assert bc.__version__ in page.sections["versions"]
    assert not plt.get_fignums()


@pytest.mark.filterwarnings("ignore::bayescov.errors.ConvergenceWarning")
def test_a_posterior_s_page_repeats(report, tmp_path):
    posterior = dental(bc.Autoregressive(by="sex")).sample(400, chains=2, seed=77, engine="numpy", progress=False)
    page = report(posterior, seed=None)
    first = (tmp_path / "report.html").read_bytes()
    assert "Seed of the check 77" in page.sections["versions"]
    assert "Largest R-hat" in page.sections["diagnostics"]
    r_hat = posterior.summary()["r_hat"].iloc[: posterior.space.size]
    assert r_hat.idxmax() in page.pictures[1]
    with held_warnings():
        assert f"{posterior.loo().elpd:.2f}" in page.sections["cross-validation"]
    assert sum(text.startswith(("Male: ", "Female: ")) for text in page.pictures[3]) == 4
    assert all(prior in page.sections["model"] for prior in posterior.model.prior_table()["prior"])
    posterior.save(tmp_path / "fit.nc")
    report(bc.load(tmp_path / "fit.nc"), seed=None)
    assert (tmp_path / "report.html").read_bytes() == first


def test_a_laplace_posterior_s_page(report):
    fit = dental(bc.CompoundSymmetry(), "distance ~ age * sex").laplace(seed=1)
    page = report(fit)
    assert f"Pareto k {fit.diagnostics()['pareto_k']:.3f}" in page.sections["diagnostics"]
    assert "R-hat" not in page.sections["estimates"]


def test_labels_stay_text(report):
    male, female, time = "<script>a</script>", r"$\bad & 5$", "<i>$t$"
    data = DENTAL.replace({"Male": male, "Female": female}).rename(columns={"age": time})
    model = bc.Model(f"distance ~ `{time}` * sex", data, "subject", time, bc.Autoregressive(by="sex"))
    page = report(model.optimize("map"), title="<b>{title}</b>")
    assert not page.tags & {"script", "i", "b"}
    assert "<b>{title}</b>" in page.sections["top"]
    assert all(label in page.sections["effects"] for label in (male, female, time))
    assert {male, female, time} <= set(page.pictures[0])


def test_own_occasions_and_no_factor(report):
    data = DENTAL.assign(age=DENTAL["age"] + np.random.default_rng(0).uniform(0, 1, len(DENTAL)))
    page = report(dental(bc.Exponential(), "distance ~ age", data).optimize("ml"))
    assert "Own occasions" in page.sections["data"]
    assert "no factor to compare" in page.sections["effects"]
    assert len(page.pictures) == 2


def test_a_section_that_fails_says_why(report, monkeypatch):
    def fail(*arguments, **options):
        raise np.linalg.LinAlgError("not <positive> definite")

    monkeypatch.setattr("bayescov.report.sections.check_fit", fail)
    with pytest.warns(bc.BayescovWarning, match="'Regressogram check' is incomplete"):
        page = report(dental().optimize("reml"))
    assert "could not be made. LinAlgError: not <positive> definite" in page.sections["regressogram"]
    assert "Differences in sex" in page.sections["effects"]


def test_a_failed_fit_says_so_first(report):
    with pytest.warns(bc.ConvergenceWarning):
        fit = dental(bc.Unstructured(), "distance ~ C(age)", DENTAL.head(12)).optimize("ml")
    with pytest.warns(bc.BayescovWarning, match="did not converge"):
        page = report(fit)
    assert "Do not use its numbers" in page.sections["top"]
    assert not re.search(r"\d", page.sections["effects"])


@pytest.mark.parametrize(
    "options", [{"factor": "arm"}, {"replicates": 1}, {"seed": -1}, {"inference": "kenward-roger"}]
)
def test_a_bad_option_is_an_error(options, report, tmp_path):
    with pytest.raises(bc.SpecificationError):
        report(dental().optimize("ml"), **options)
    assert not list(tmp_path.iterdir())


def test_attendance_against_a_cross_table():
    milk = load("milk")
    problem = bc.Model("protein ~ 1", milk, "cow", "week", bc.Autoregressive()).problem
    seen = pd.crosstab(milk["cow"], milk["week"]) > 0
    later = seen.iloc[:, ::-1].cummax(axis=1).iloc[:, ::-1]
    counts = [seen.sum(), (later & ~seen).sum(), (~later).sum(), milk.groupby("week")["protein"].mean()]
    np.testing.assert_allclose(attendance.by_visit(problem.design).iloc[:, :4], np.transpose(counts))
    by_diet = bc.Model("protein ~ diet", milk, "cow", "week", bc.Autoregressive()).problem
    np.testing.assert_array_equal(attendance.by_group(by_diet.design, "diet"), pd.crosstab(milk["week"], milk["diet"]))
    gaps = (later & ~seen).any(axis=1)
    kinds = [seen.all(axis=1).sum(), (~seen.all(axis=1) & ~gaps).sum(), gaps.sum()]
    assert list(attendance.patterns(problem.design).values()) == kinds


@pytest.mark.parametrize(
    ("terms", "effects"),
    [
        ("drug + treatment * C(month)", [("treatment", "month")]),
        ("treatment * visit", [("treatment", "visit")]),
        ("treatment * month", [("treatment", "month")]),
        ("drug + treatment + month", [("drug", None), ("treatment", None)]),
        ("C(month)", [("month", None)]),
        ("bdi_pre + month", []),
    ],
)
def test_the_choice_of_effects(terms, effects):
    data = load("btheb").assign(visit=lambda frame: "Month " + frame["month"].astype(str))
    assert choose_effects(bc.Model(f"bdi ~ {terms}", data, "subject", "month"), None, None) == effects
