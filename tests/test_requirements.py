"""Every cell of the table of requirements: a method runs, or is refused with the table's reason."""

import re
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

import bayescov as bc
from bayescov.base.requirements import CLASHES, REQUIREMENTS, Requirement, Trait
from manual.requirements import table
from tests.mixed import sites

pytestmark = pytest.mark.filterwarnings("ignore::bayescov.BayescovWarning")
DATA = sites.study(3).assign(z=lambda data: data["y"] + np.random.default_rng(0).normal(size=len(data)), w=1.0)
YES_NO = DATA.assign(y=np.heaviside(DATA["y"] - DATA["y"].median(), 0))
# One argument chooses among these, so no model has two of them.
FAMILIES = {Trait.HEAVY_TAILS, Trait.CENSORED, Trait.DISCRETE}


def model(*traits, small=False, **options):
    """A model with these traits. ``small`` leaves the arm's slope out."""
    left = "y + z" if Trait.RESPONSES in traits else "y"
    right = "arm + t" if small else "arm * t"
    if Trait.CURVE in traits:
        right = "a + b * t + (b * t) ** 3 / 50"
        options |= {"nonlinear": {"a": "arm", "b": "1" if small else "arm"}, "start": {"a": 0, "b": 0.1}}
    if Trait.SUBJECT_EFFECTS in traits:
        right += " + (1 | id)"
    if Trait.SHARED_EFFECTS in traits:
        right += " + (1 | site)"
    if Trait.HEAVY_TAILS in traits:
        options["family"] = bc.StudentT(5)
    if Trait.CENSORED in traits:
        options["family"] = bc.Censored(lower=DATA["y"].quantile(0.2))
    data = DATA
    if Trait.DISCRETE in traits:
        options["family"] = "binomial"
        data = YES_NO
    structure = bc.Autoregressive(variance="1 + (1 | id)" if Trait.OWN_PARAMETERS in traits else None)
    return bc.Model(f"{left} ~ {right}", data, "id", "t", structure, **options)


@cache
def fit(trait, small=False):
    return model(trait, small=small).optimize("ml")


@cache
def posterior(trait):
    return model(trait).laplace(25, seed=1, correct=False)


def with_given_mean(trait):
    draws = np.tile(fit(trait).values, (1, 4, 1))
    trace = {block.name: draws[..., block.place] for block in fit(trait).space.blocks}
    return model(trait).posterior_from(trace | {"mu": np.zeros((1, 4, len(DATA)))}, mean="mu")


# Each gives numbers that must be finite.
CALLS = {
    "reml": lambda trait: model(trait).optimize("reml").log_likelihood,
    "equal_at_baseline": lambda trait: model(trait, equal_at_baseline="arm").optimize("ml").log_likelihood,
    "weights": lambda trait: model(trait, weights="w").problem.space.size,
    "anova": lambda trait: fit(trait).anova()["statistic"],
    "sandwich": lambda trait: fit(trait).beta_covariance(inference="cr2"),
    "small_sample": lambda trait: fit(trait).beta_covariance(inference="satterthwaite"),
    "score_test": lambda trait: bc.score_test(fit(trait, small=True), fit(trait))["statistic"],
    "mean_degrees": lambda trait: bc.search(model(trait), mean=[0], progress=False)["bic"],
    "new_visits": lambda trait: fit(trait).predict(DATA.head(3), given=fit(trait).model.data)["estimate"],
    "trial": lambda trait: fit(trait).imputed_differences("arm", reference="a", count=3, seed=1)["estimate"],
    "loo_by_observation": lambda trait: posterior(trait).loo("observation").elpd,
    "subject_curves": lambda trait: model(trait, Trait.SUBJECT_EFFECTS).optimize("ml").predict(kind="subject")["upper"],
    "strategies": lambda trait: fit(trait).impute(1, strategy="JR", arm="arm", reference="a", seed=1)[0]["y"],
    "covariance": lambda trait: fit(trait).covariance(),
    "structure_tests": lambda trait: bc.equal_covariance_test(model(trait), by="arm")["statistic"],
    "likelihood_ratio": lambda trait: bc.likelihood_ratio_test(fit(trait, small=True), fit(trait))["statistic"],
    "prediction": lambda trait: fit(trait).predict(DATA.head(3), kind="measurement")["upper"],
    "simulation": lambda trait: fit(trait).simulate(seed=1)["y"][DATA["y"].notna()],
    "imputation": lambda trait: fit(trait).impute(1, seed=1)[0]["y"],
    "residuals": lambda trait: fit(trait).residuals()["standardised_innovation"],
    "random_effects": lambda trait: model(trait, Trait.SUBJECT_EFFECTS).optimize("ml").random_effects("id")["upper"],
    "loo": lambda trait: posterior(trait).loo().elpd,
    "build": lambda trait: len(model(trait).build().free_RVs),
    "trace": lambda trait: model(trait).posterior_from(posterior(trait).idata).values,
    "regressogram": lambda trait: fit(trait).check_regressogram(10, seed=1).points["median"],
    "one_response": lambda trait: bc.gee(model(trait).formula, DATA, "id", "t", model(trait).covariance),
    "given_mean": lambda trait: with_given_mean(trait).residuals()["standardised_innovation"],
}
CELLS = [
    (method, trait)
    for method, row in REQUIREMENTS.items()
    for trait in Trait
    if row.takes_model or trait in row.reasons
    if method != "random_effects" or (trait, Trait.SUBJECT_EFFECTS) not in CLASHES
]


@pytest.mark.parametrize(("method", "trait"), CELLS)
def test_each_cell(method, trait):
    reason = REQUIREMENTS[method].refusal(trait)
    if reason is None:
        assert np.isfinite(np.asarray(CALLS[method](trait), dtype=float)).all()
    else:
        with pytest.raises(bc.SpecificationError, match=re.escape(reason)):
            CALLS[method](trait)


@pytest.mark.parametrize(
    ("first", "second"), [pair for pair in combinations(Trait, 2) if not FAMILIES.issuperset(pair)]
)
def test_each_pair_of_traits(first, second):
    reason = CLASHES.get((first, second), CLASHES.get((second, first)))
    if reason is None:
        assert set(model(first, second).problem.traits) == {first, second}
        assert model(first, second).optimize("ml").converged
    else:
        with pytest.raises(bc.SpecificationError, match=re.escape(reason)):
            model(first, second)


def test_a_trait_that_a_method_does_not_know_is_refused():
    requirement = Requirement("A method", knows=frozenset({Trait.CURVE}))
    assert [trait for trait in Trait if requirement.refusal(trait) is None] == [Trait.CURVE]


def test_every_refusal_has_a_reason_of_its_own():
    assert [key for key, row in REQUIREMENTS.items() if set(Trait) - row.knows - set(row.reasons)] == []


def test_the_manual_has_the_table():
    assert table() in (Path(__file__).parents[1] / "docs" / "together.md").read_text("utf-8"), (
        "Paste the output of `python -m manual.requirements` into docs/together.md."
    )
