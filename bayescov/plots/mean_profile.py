"""A group's fitted mean over time. It follows the same subjects whether or not each was measured at a given time.

The mean of those who were would zigzag wherever subjects differ, as in their doses.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.binning import quantile_edges
from bayescov.design.occasions import is_subject_level
from bayescov.results.fit import Fit
from bayescov.results.inference.contrasts import estimable

# Irregular times are averaged in this many bins.
MEAN_POINTS = 30
# Beyond this many, a sample of the visits that were not made stands for all.
MOST_STAND_INS = 20_000


def mean_profile(fit: Fit, rows: NDArray) -> pd.DataFrame:
    """The mean ``time`` and ``fitted`` value in each bin of time, for the panel's rows of one group and response."""
    design = fit.design
    panel = fit.design.panel
    shared = design.covariance.grid.schedule.shared
    time = panel.time[rows]
    place = np.searchsorted(quantile_edges(time, len(panel.times) if shared else MEAN_POINTS), time)
    made = pd.DataFrame({"place": place, "subject": panel.subject[rows], "time": time, "row": rows})
    made["fitted"] = _on_response_scale(fit, fit.problem.means(_centre(fit))[0, rows] + design.mean.offsets[rows])
    # Each subject counts once in a bin.
    made["weight"] = 1 / made.groupby(["place", "subject"])["row"].transform("size")
    both = pd.concat([made, _stand_ins(fit, made, shared)])
    totals = both[["time", "fitted"]].mul(both["weight"], axis=0).groupby(both["place"]).sum()
    return totals.div(both.groupby("place")["weight"].sum(), axis=0)


def _stand_ins(fit: Fit, made: pd.DataFrame, shared: bool) -> pd.DataFrame | None:
    """A visit for each subject who is followed through a bin and has none in it: another's, with their covariates."""
    design = fit.design
    panel = fit.design.panel
    spans = made.groupby("subject")["time"].agg(["min", "max", "size"])
    # Irregular visits that were meant for one time fall a little before and after it.
    slack = 0 if shared else (spans["max"] - spans["min"]) / (2 * spans["size"])
    centres = made.groupby("place")["time"].median().to_numpy()[:, None]
    absent = (centres >= (spans["min"] - slack).to_numpy()) & (centres <= (spans["max"] + slack).to_numpy())
    absent[made["place"], spans.index.get_indexer(made["subject"])] = False
    # A mean that a trace brought is known only at the visits made.
    if not absent.any() or fit.mean_shifts is not None:
        return None
    random = np.random.default_rng(0)
    place, subject = random.permutation(np.argwhere(absent))[:MOST_STAND_INS].T
    counts = np.bincount(made["place"])
    donors = made.sort_values("place").iloc[(np.cumsum(counts) - counts)[place] + random.integers(counts[place])]

    frame = panel.frame()
    donor_rows = donors["row"].to_numpy()
    own_rows = panel.starts[spans.index[subject]]
    columns = {name: frame[name].array[own_rows if is_subject_level(panel, name) else donor_rows] for name in frame}
    new = design.mean.new_rows(pd.DataFrame(columns), panel.response[donor_rows], design.ols.kept)
    with np.errstate(all="ignore"):
        fitted = _on_response_scale(fit, design.means(_centre(fit)[:, fit.space.beta], new.inputs)[0] + new.offsets)
        defined = estimable(new.matrix, design.ols) & np.isfinite(fitted)
    return donors.assign(fitted=fitted, weight=absent.sum() / len(place))[defined]


def _centre(fit: Fit) -> NDArray:
    return fit.values.mean(axis=0, keepdims=True)


def _on_response_scale(fit: Fit, predictor: NDArray) -> NDArray:
    return fit.problem.family.mean(fit.problem.family_values(_centre(fit)[0, fit.space.theta]), predictor)
