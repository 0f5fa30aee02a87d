"""The caller's functions that have a built-in's name, such as a script's helper ``poly`` that is no formula's."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from bayescov.data.panel import Panel
from bayescov.design import encoding
from bayescov.design.formulas import BUILT_INS, Meaning, Terms, names_in, own_objects
from bayescov.design.grid import PAIR_VARIABLES
from bayescov.errors import SpecificationError


def failing_shadows(
    sides: Sequence[Terms], panel: Panel, context: Mapping[str, object], given: Collection[str]
) -> dict[str, str]:
    """A caution for each such function that fails on the panel's visits. One that was ``given`` is always meant."""
    shadows = sorted(BUILT_INS & own_objects(context).keys() - set(given))
    failing = {}
    for name in shadows:
        # The others stand aside, so that only this one can be at fault.
        alone = {**context, **dict.fromkeys(set(shadows) - {name}, Meaning.BUILT_IN)}
        try:
            for side in sides:
                calls = side.only([factor for factor in side.factors if name in names_in(factor).functions])
                if calls.factors and len(frame := _frame(panel.visits, calls)):
                    encoding.encode(calls, frame, alone)
        except SpecificationError as error:
            failing[name] = (
                f"Your own {name!r} failed in the formula, so the built-in of that name is used. "
                f"Rename your function, or mend it if you meant it. It gave: {str(error)[:200]}"
            )
    return failing


def _frame(panel: Panel, terms: Terms) -> pd.DataFrame:
    """The data, and the names that a covariance formula may read. Each visit is paired with its subject's first."""
    first = panel.time[panel.starts[panel.subject]]
    of_visits = {"time": panel.time, "occasion": panel.position + 1}
    of_pairs = {"lag": panel.time - first, "steps": panel.position, "earlier_time": first}
    frame = pd.DataFrame(of_visits | of_pairs | dict(panel.frame()))
    is_paired = any(name in PAIR_VARIABLES and name not in panel.table for name in terms.names.variables)
    return frame.iloc[np.flatnonzero(panel.position)] if is_paired else frame
