"""A program written against the released names and signatures keeps working."""

import inspect
import json
from collections import defaultdict
from pathlib import Path

import pytest

import bayescov as bc
from tests.interface import members, parameters, resolve

RELEASES = {"first": "released_interface.json", "second": "second_interface.json"}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def by_owner(file):
    """The entries of each function, class or result, by member. Its own entry is under ""."""
    owners = defaultdict(dict)
    for path, entry in json.loads((Path(__file__).parent / "reference" / file).read_text()).items():
        module, _, names = path.partition(":")
        name, _, member = names.partition(".")
        owners[f"{module}:{name}"][member] = entry
    return owners


OWNERS = {(release, path): each for release, file in RELEASES.items() for path, each in by_owner(file).items()}


def breaks(old, new):
    """The ways in which a call to the old parameters could fail, or mean something else, with the new ones."""
    found = []
    for place, parameter in enumerate(old):
        if parameter not in new:
            found.append(f"{parameter} is gone, or has another kind or default")
        elif parameter[1] in POSITIONAL and new.index(parameter) != place:
            found.append(f"{parameter[0]} has moved")
    known = {name for name, *_ in old}
    required = [name for name, kind, *default in new if not default and not kind.startswith("VAR_")]
    return found + [f"{name} is new and has no default" for name in required if name not in known]


@pytest.mark.parametrize(("release", "path"), OWNERS)
def test_released_names_and_signatures_hold(release, path):
    owner = resolve(path)
    # A dataclass's fields without defaults are not attributes of the class itself.
    fields = members(owner if inspect.isclass(owner) else type(owner))
    present = {"", *fields, *(name for name in OWNERS[release, path] if name not in fields and hasattr(owner, name))}
    faults = [f"{name} is gone" for name in OWNERS[release, path] if name not in present]
    for name, entry in OWNERS[release, path].items():
        if "parameters" in entry and name in present:
            current = parameters(getattr(owner, name) if name else owner)
            faults += [f"{name or path}: {fault}" for fault in breaks(entry["parameters"], current)]
        if "bases" in entry:
            assert {base.__name__ for base in owner.__mro__} >= set(entry["bases"])
    assert not faults


def test_a_star_import_gives_the_released_names():
    released = {path.removeprefix("bayescov:") for _, path in OWNERS if path.startswith("bayescov:")}
    assert released - set(bc.__all__) <= {"PrecisionNormal", "RepeatedNormal", "pool"}


def test_the_default_structure_is_unstructured():
    # The signature shows only that a factory makes it.
    assert bc.Model("distance ~ age", bc.datasets.load("dental"), "subject", "age").covariance == bc.Unstructured()


@pytest.mark.parametrize(
    ("function", "compatible"),
    [
        (lambda a, b=1, *, c=2: None, True),
        (lambda a, b=1, d=0, *, e=0, c=2, **more: None, True),
        (lambda a, d=0, b=1, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, b=1.5, *, c=2: None, False),
        (lambda z, b=1, *, c=2: None, False),
        (lambda a, b=1: None, False),
        (lambda a, b=1, *, c=2, d: None, False),
    ],
    ids=["same", "extended", "moved", "keyword only", "other default", "renamed", "removed", "newly required"],
)
def test_the_comparison_tells_an_extension_from_a_break(function, compatible):
    old = parameters(lambda a, b=1, *, c=2: None)
    assert (breaks(old, parameters(function)) == []) is compatible
