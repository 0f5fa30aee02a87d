"""Who was measured when, in counts."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayescov.design.design import Design


def by_visit(design: Design) -> pd.DataFrame:
    """At each shared occasion: subjects measured, absent but seen later, and never seen again."""
    panel = design.panel.visits
    size = len(panel.times)
    subjects = len(panel.subjects)
    measured = np.bincount(panel.occasion, minlength=size)
    last = np.bincount(panel.occasion[panel.starts[1:] - 1], minlength=size)
    gone = np.cumsum(last) - last
    columns = {"measured": measured, "missed, seen later": subjects - measured - gone, "dropped out": gone}
    for part in design.mean.parts:
        name = part.response_name if design.panel.responses else "observed"
        response = pd.Series(part.observed).groupby(part.panel.occasion).agg(["mean", "std"]).reindex(range(size))
        columns |= {f"{name} mean": response["mean"].to_numpy(), f"{name} SD": response["std"].to_numpy()}
    return pd.DataFrame(columns, index=panel.clock.label(panel.times))


def by_group(design: Design, factor: str) -> pd.DataFrame:
    """Subjects measured at each shared occasion, for each level of a factor."""
    panel = design.panel.visits
    counts = pd.crosstab(panel.occasion, panel.frame([factor])[factor]).reindex(range(len(panel.times)), fill_value=0)
    return counts.set_axis(panel.clock.label(panel.times)).rename(columns=lambda level: f"{factor} = {level}")


def patterns(design: Design) -> dict[str, int]:
    """The number of subjects with each kind of record, under shared occasions."""
    panel = design.panel.visits
    gaps = panel.occasion[panel.starts[1:] - 1] + 1 > panel.counts
    complete = panel.counts == len(panel.times)
    return {
        "Measured at every visit": int(complete.sum()),
        "Dropped out, with no earlier gap": int((~complete & ~gaps).sum()),
        "Missed a visit, and were seen later": int(gaps.sum()),
    }
