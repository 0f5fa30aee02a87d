import pytest

import bayescov as bc
from bayescov.cli.constructors import parse_priors, parse_structure
from bayescov.cli.messages import with_flags


@pytest.mark.parametrize(
    ("text", "structure"),
    [
        ("Unstructured", bc.Unstructured()),
        ("compound-symmetry", bc.CompoundSymmetry()),
        ("AR(1)", bc.Autoregressive()),
        ("toeph", bc.Toeplitz(heterogeneous=True)),
        (" bc.Antedependence([0, 1, 2], by='arm') ", bc.Antedependence((0, 1, 2), by="arm")),
        ("StructuredAntedependence(power=-0.5, nugget=True)", bc.StructuredAntedependence(power=-0.5, nugget=True)),
        ('ModifiedCholesky("poly(time, 3)", dependence="0")', bc.ModifiedCholesky("poly(time, 3)", "0")),
    ],
)
def test_names_and_calls(text, structure):
    assert parse_structure(text) == structure


@pytest.mark.parametrize(
    "text",
    [
        "open('marker', 'w')",
        "Antedependence(open('marker', 'w'))",
        "Antedependence(order=open('marker', 'w'))",
        "Unstructured() or open('marker', 'w')",
        "Unstructured().validate()",
        "Antedependence(**{'order': 1})",
        "Antedependence(order=1, order=2)",
        "Antedependence(1",
        "Antedependence(degree=1)",
        "Antedependence('two')",
        "Structure",
        "",
    ],
)
def test_nothing_else_is_taken(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(bc.SpecificationError):
        parse_structure(text)
    assert not list(tmp_path.iterdir())


def test_priors():
    given = parse_priors(["beta[bs(x, df=4)[1]] = Normal(mu=0, sigma=2)", "rho=flat"])
    assert given == {"beta[bs(x, df=4)[1]]": bc.Prior("Normal", mu=0, sigma=2), "rho": "flat"}
    assert (parse_priors([]), parse_priors(["flat"])) == (None, "flat")
    with pytest.raises(bc.SpecificationError, match="must name its arguments"):
        parse_priors(["beta=Normal(0, 1)"])


@pytest.mark.parametrize(
    ("python", "flags"),
    [
        ("Pass dayfirst=True, or dayfirst=False.", "Pass --dayfirst, or --no-dayfirst."),
        ("Pass decimal=',' or text=['body weight'].", "Pass --decimal ',' or --text 'body weight'."),
        ("Pass missing=['-'] or header=3.", "Pass --missing=- or --header 3."),
        ("Name one with sheet=.", "Name one with --sheet."),
        ("Try target_accept=0.99.", "Try --target-accept 0.99."),
        (
            "It has 'text=3' in the file's row 2; pass text=['a'].",
            "It has 'text=3' in the file's row 2; pass --text a.",
        ),
    ],
)
def test_messages_name_flags(python, flags):
    assert with_flags(python) == flags
