"""What each method needs of a model. The refusals, the manual's table and a test of every cell come from here.

A method takes only the traits that its row lists, so a new trait is refused everywhere until it is added.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum

from bayescov.errors import SpecificationError


class Trait(Enum):
    """A way in which a model departs from one normal response with a linear mean. The value heads a column."""

    SUBJECT_EFFECTS = "subjects' random effects"
    SHARED_EFFECTS = "shared random effects"
    HEAVY_TAILS = "heavy tails"
    CURVE = "a nonlinear mean"
    RESPONSES = "several responses"
    OWN_PARAMETERS = "subjects' own parameters"
    CENSORED = "censoring"
    DISCRETE = "a discrete response"


# A model's traits, each in the words that a message gives it, such as "the t family".
Traits = Mapping[Trait, str]

# These are all normal, or mixtures of normals, given the parameters.
CONTINUOUS = frozenset({Trait.SUBJECT_EFFECTS, Trait.SHARED_EFFECTS, Trait.HEAVY_TAILS, Trait.CURVE, Trait.RESPONSES})
WITH_OWN = CONTINUOUS | {Trait.OWN_PARAMETERS}
# Under these, a measurement may give only an interval for a latent normal value.
INTERVALS = frozenset({Trait.CENSORED, Trait.DISCRETE})
EVERY = WITH_OWN | INTERVALS
# Under these, the likelihood is an integral.
INTEGRATED = INTERVALS | {Trait.OWN_PARAMETERS}


@dataclass(frozen=True)
class Requirement:
    """One method.

    Attributes
    ----------
    title
        Its row in the manual, and the subject of its refusals.
    knows
        The traits that it was written for. It takes those of them that it has no reason to refuse.
    reasons
        Why it refuses a trait.
    takes_model
        False for functions that build a model of their own, where the other traits do not arise.
    """

    title: str
    remedy: str = ""
    reasons: Mapping[Trait, str] = field(default_factory=dict)
    knows: frozenset[Trait] = CONTINUOUS
    takes_model: bool = True

    def refusal(self, trait: Trait) -> str | None:
        """Why the trait is refused, or None."""
        return self.reasons.get(trait, None if trait in self.knows else "it has no method for that")


NO_STRATEGIES = {
    Trait.SHARED_EFFECTS: "its strategies and its jackknife need independent subjects",
    Trait.HEAVY_TAILS: "its strategies join the regressions of two normal distributions",
    Trait.CURVE: "it analyses the completed data by a linear model with the mean's terms",
    Trait.RESPONSES: "it takes one response, as its strategies and its analysis do",
    Trait.OWN_PARAMETERS: "its strategies join the Σ of two arms, and here each subject has their own",
}

REQUIREMENTS = {
    "reml": Requirement(
        "REML",
        "Use optimize('ml'), or sample().",
        dict.fromkeys(
            (Trait.HEAVY_TAILS, Trait.OWN_PARAMETERS, Trait.CENSORED, Trait.DISCRETE),
            "REML is not defined there, as β does not integrate out of the likelihood",
        ),
    ),
    "weights": Requirement(
        "`weights=`",
        "Leave weights out. For a count's exposure, add offset(np.log(exposure)) to the formula.",
        {Trait.DISCRETE: "weights scale the latent variances, of which discrete data say nothing"},
        frozenset(Trait),
    ),
    "equal_at_baseline": Requirement(
        "`equal_at_baseline=`",
        "Write the curve so that its value at the first visit is one parameter, with no term for the arm.",
        {Trait.CURVE: "equal means are no linear constraint on a curve's coefficients"},
        EVERY,
    ),
    "anova": Requirement("`anova()`", "Use wald_test() with a term's name.", knows=EVERY),
    "sandwich": Requirement(
        "A sandwich",
        "Leave inference out.",
        {
            Trait.SHARED_EFFECTS: "it needs independent subjects",
            Trait.HEAVY_TAILS: "its corrections hold for least squares, whose weights do not depend on the residuals",
            **dict.fromkeys(INTEGRATED, "its corrections hold for least squares, and this estimate is none"),
        },
    ),
    "small_sample": Requirement(
        "Satterthwaite or Kenward-Roger inference",
        "Leave inference out, or use sample().",
        dict.fromkeys(INTEGRATED, "its degrees of freedom are those of a normal model whose β has a closed form"),
    ),
    "score_test": Requirement(
        "The score test",
        "Use bc.likelihood_ratio_test.",
        {
            Trait.SHARED_EFFECTS: "it places the null in the larger model by each subject's Σ, which omits them",
            Trait.HEAVY_TAILS: "it places the null in the larger model by Σ alone, which does not determine the tails",
            **dict.fromkeys(INTEGRATED, "it needs the expected information, and an integral has only the observed one"),
        },
    ),
    "mean_degrees": Requirement(
        "A `search` over degrees of the mean",
        "List formulas in mean=, or fit each curve and use bc.compare.",
        {Trait.CURVE: "a curve has no terms in time for a polynomial to replace"},
        knows=frozenset(Trait),
    ),
    "new_visits": Requirement(
        "Conditioning on visits outside the data",
        "Add them to the model's data and refit. Then pass given='data', or impute without new_data.",
        {Trait.SHARED_EFFECTS: "new visits bear on every prediction, and not only on their own subject's"},
        EVERY,
    ),
    "strategies": Requirement(
        "Reference-based imputation",
        "Fit one normal response (a site can be a fixed effect), or use impute() with no strategy, events or delta, "
        "and bc.pool().",
        NO_STRATEGIES,
        CONTINUOUS | INTERVALS,
    ),
    "trial": Requirement(
        "`imputed_differences()`, `tipping_point()` and `trial_report()`",
        "Fit one normal response (a site can be a fixed effect), or analyse each data set from impute(), and use "
        "bc.pool().",
        NO_STRATEGIES | dict.fromkeys(INTERVALS, "it analyses the completed data by least squares"),
    ),
    "covariance": Requirement(
        "Σ as a matrix: `covariance()`, `correlation()`, `decomposition()` and their tests",
        "Read variance_components() and random_effects(), or simulate() new subjects.",
        {Trait.OWN_PARAMETERS: "no one Σ then describes the measurements"},
        EVERY,
    ),
    "structure_tests": Requirement(
        "`equal_covariance_test`, `antedependence_tests` and `variable_order`",
        "Fit the models yourself, and use bc.likelihood_ratio_test or bc.compare.",
        {
            Trait.OWN_PARAMETERS: "these tests and their corrections are for a Σ that subjects share",
            **dict.fromkeys(INTERVALS, "these tests and their corrections regress each measured value on earlier ones"),
        },
    ),
    "likelihood_ratio": Requirement("The likelihood-ratio test", "Use bc.compare.", knows=EVERY),
    "prediction": Requirement("`predict()`", knows=EVERY),
    "simulation": Requirement("`simulate()`, and predictive draws", knows=EVERY),
    "imputation": Requirement("`impute()`", knows=EVERY),
    "residuals": Requirement("`residuals()` and their plots", knows=EVERY),
    "random_effects": Requirement("`random_effects()`", knows=EVERY),
    "loo": Requirement("`loo()`, and the pointwise log likelihood", knows=EVERY),
    "loo_by_observation": Requirement(
        "Leaving out one observation",
        "Use unit='subject'.",
        dict.fromkeys(INTERVALS, "each measurement would need an integral of its own at every draw"),
        EVERY,
    ),
    "subject_curves": Requirement(
        "`predict(kind='subject')` and `random_effects(total=True)`",
        "Use predict(given='data') for a subject's own probabilities or counts at a new visit.",
        {Trait.DISCRETE: "the effects are on the latent scale, and the mean is on the link's"},
        EVERY,
    ),
    "build": Requirement("`build()`", "Use sample().", knows=EVERY),
    "trace": Requirement("`posterior_from()`", "Use sample().", knows=EVERY),
    "regressogram": Requirement("The regressogram and its checks", knows=EVERY),
    "given_mean": Requirement(
        "`posterior_from(mean=)`",
        "Write the mean in the model's formula, or use ArviZ on the trace.",
        {
            Trait.RESPONSES: "it takes one mean for each row of the data",
            Trait.OWN_PARAMETERS: "each subject's Σ or curve would need the trace's draws of their effects too",
            **dict.fromkeys(INTERVALS, "it takes the measurements less that mean, and an interval has no residual"),
        },
    ),
    "one_response": Requirement(
        "`gee`, `two_stage`, `RepeatedNormal`, and a regressogram's tests and least-squares fit",
        "Fit one response at a time, under a structure that has no random term.",
        {
            Trait.RESPONSES: "it takes one response, and has no form for the covariance between responses",
            Trait.OWN_PARAMETERS: "it has one Σ for subjects with the same covariates",
        },
        CONTINUOUS | INTERVALS,
        takes_model=False,
    ),
}

# Traits that one model cannot have together, and why.
CLASHES = {
    (Trait.HEAVY_TAILS, Trait.SHARED_EFFECTS): (
        "each subject's own factor and the effects cannot both be integrated out exactly"
    ),
    (Trait.RESPONSES, Trait.CURVE): "each response would need its own expression and start values",
    (Trait.OWN_PARAMETERS, Trait.SHARED_EFFECTS): "effects that subjects share would join all their integrals in one",
    (Trait.OWN_PARAMETERS, Trait.HEAVY_TAILS): (
        "heavy tails are a variance of each subject's own already, which (1 | subject) in the variance formula replaces"
    ),
    (Trait.OWN_PARAMETERS, Trait.RESPONSES): "each response would need a curve or a variance formula of its own",
    **{
        (trait, other): reason
        for trait in (Trait.CENSORED, Trait.DISCRETE)
        for other, reason in {
            Trait.SHARED_EFFECTS: "effects that subjects share would join all their intervals in one integral",
            Trait.RESPONSES: "the responses would need families of their own",
            Trait.OWN_PARAMETERS: "each subject would need one integral within another",
        }.items()
    },
    (Trait.DISCRETE, Trait.CURVE): "a curve is fitted to the response itself, and not on a link's scale",
}


def require(method: str, traits: Traits, name: str | None = None) -> None:
    """Refuse a model that a method cannot take. ``name`` is the caller's, where a row serves several."""
    requirement = REQUIREMENTS[method]
    for trait, words in traits.items():
        if (reason := requirement.refusal(trait)) is not None:
            subject = name or requirement.title.replace("`", "")
            raise SpecificationError(f"{subject} does not take {words}: {reason}. {requirement.remedy}".strip())


def refuse_clashes(traits: Traits) -> None:
    """Refuse traits that cannot be combined."""
    for (first, second), reason in CLASHES.items():
        if first in traits and second in traits:
            raise SpecificationError(
                f"A model cannot have both {traits[first]} and {traits[second]}: {reason}. Leave one out."
            )
