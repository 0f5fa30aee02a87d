"""The table in which fits are ranked, by `compare` and by `search`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import pandas as pd

from bayescov.api.estimate import Estimate
from bayescov.base.tables import Table
from bayescov.errors import IdentificationError

CRITERIA = {"aic": "AIC", "aicc": "AICc", "bic": "BIC", "bic_per_subject": "Pourahmadi's BIC"}


class Ranking(Table):
    """Fits, best first. ``attrs["criterion"]`` is what ranked them.

    Attributes
    ----------
    fits : dict
        Each fit that converged, by name, best first.
    """

    _metadata: ClassVar[list[str]] = ["fits"]
    fits: dict[Any, Any]

    @property
    def best(self) -> Any:
        """The fit in the first row."""
        if not self.fits:
            raise IdentificationError("No candidate could be fitted. The table's notes say why.")
        return next(iter(self.fits.values()))

    def plot(self, axes: Any = None) -> Any:
        """Draw each fit's distance from the best. Takes one axes or makes it, and returns it."""
        from bayescov.plots.comparison_plots import plot_ranking

        return plot_ranking(self, {name: title for name, title in CRITERIA.items() if name in self}, axes)

    def _shown(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        # Reasons are in the notes. Criteria are read by their differences, so they keep their decimals.
        hidden = ["reason", "elpd_loo", "p_loo", "scale"]  # the last three are for ArviZ 0.23
        return pd.DataFrame(self).drop(columns=hidden, errors="ignore"), {"float_format": "{:.2f}".format}


def as_ranking(frame: pd.DataFrame, fits: Mapping[Any, Any], criterion: str, notes: list[str]) -> Ranking:
    """A sorted frame, with the fits behind its rows."""
    ranking = Ranking(frame)
    usable = frame.index[frame["converged"]] if "converged" in frame else frame.index
    ranking.fits = {name: fits[name] for name in usable}
    ranking.attrs.update(notes=tuple(notes), criterion=criterion)
    return ranking


def criteria_frame(fits: Mapping[Any, Estimate], criteria: list[str]) -> pd.DataFrame:
    """Each fit's ``log_likelihood``, ``n_parameters`` and the criteria."""
    columns = list(dict.fromkeys(["log_likelihood", "n_parameters", *criteria]))
    rows = [[getattr(fit, column) for column in columns] for fit in fits.values()]
    return pd.DataFrame(rows, pd.Index(list(fits), name="name", tupleize_cols=False), columns)
