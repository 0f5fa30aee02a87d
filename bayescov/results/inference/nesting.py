"""Which factors are nested in which, for marginal means and for tests of terms alike."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from numpy.typing import NDArray

from bayescov.data.panel import Panel
from bayescov.results.inference.variables import determines, visit_order


def nesting(panel: Panel, codes: Mapping[str, NDArray], terms: Sequence[set[str]]) -> dict[str, list[str]]:
    """For each factor, all those that it is nested in. Outer factors come before inner ones.

    A factor is nested in another if each of its levels occurs with one level of the other, or if the
    formula has it only together with the other, as ``region / centre`` does. Two factors that match one
    to one are not nested.
    """
    varying = [name for name in codes if codes[name].max() > 0]
    within = {(a, b) for a in varying for b in varying if a != b and determines(codes[a], codes[b])}
    outer = {a: {b for b in varying if (a, b) in within and (b, a) not in within} for a in codes}
    for a in varying:
        for b in varying:
            # arm + arm:visit is another coding of arm * visit, in which an empty cell stays a gap.
            if _only_with(a, b, terms) and all(visit_order(panel, codes[name]) is None for name in (a, b)):
                _add_unless_circular(outer, a, b)
    ordered: dict[str, list[str]] = {}
    for name in TopologicalSorter({name: sorted(found) for name, found in outer.items()}).static_order():
        ordered[name] = sorted(outer[name].union(*(ordered[other] for other in outer[name])))
    return ordered


def _only_with(inner: str, outer: str, terms: Sequence[set[str]]) -> bool:
    """Whether the terms that have ``inner`` are some, but not all, of those that have ``outer``."""
    with_inner = [term for term in terms if inner in term]
    with_outer = [term for term in terms if outer in term]
    return 0 < len(with_inner) < len(with_outer) and all(outer in term for term in with_inner)


def _add_unless_circular(outer: dict[str, set[str]], inner: str, name: str) -> None:
    try:
        TopologicalSorter({**outer, inner: outer[inner] | {name}}).prepare()
    except CycleError:
        return
    outer[inner].add(name)
