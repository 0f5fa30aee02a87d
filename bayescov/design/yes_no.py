"""A yes/no response, as 1 and 0."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from bayescov.data.frames import describe_rows
from bayescov.design.formulas import Terms
from bayescov.errors import DataError, listing


@dataclass(frozen=True)
class YesNo:
    """How a formula's left side says no and yes.

    Attributes
    ----------
    response
        The left side.
    columns
        Those that hold the two answers as something other than numbers.
    """

    response: str
    no: object = 0
    yes: object = 1
    columns: tuple[str, ...] = ()

    @property
    def note(self) -> str:
        """Which is which."""
        return f"The model is of the probability that {self.response} is {self.yes!r} (yes), not {self.no!r} (no)."

    def coded(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A copy in which those of ``columns`` that it has hold 0, 1 or NaN."""
        return frame.assign(**{name: self._codes(frame[name]) for name in self.columns if name in frame})

    def _codes(self, column: pd.Series) -> NDArray:
        is_known = column.notna().to_numpy()
        answers = column.to_numpy(dtype=object)[is_known]
        is_yes = answers == self.yes
        if (strange := ~is_yes & (answers != self.no)).any():
            raise DataError(
                f"{column.name!r} is {listing(pd.unique(answers[strange]))} in "
                f"{describe_rows(column.index, np.flatnonzero(is_known)[strange])}, but its answers are {self.no!r} "
                f"and {self.yes!r}. Correct these rows, or leave them empty."
            )
        codes = np.full(len(column), np.nan)
        codes[is_known] = is_yes
        return codes


def read_yes_no(left: Terms, data: pd.DataFrame) -> YesNo:
    """The coding of a formula's left side. Whether numbers are 0 and 1 is left for the family to check.

    Of a factor's two levels, the second is yes: in a categorical's own order, and otherwise in alphabetical order.
    """
    response = " + ".join(str(factor.expr) for factor in left.factors)
    names = [name for name in left.names.variables if list(data.columns).count(name) == 1]
    truths = tuple(name for name in names if types.infer_dtype(data[name], skipna=True) == "boolean")
    if names != [response]:
        return YesNo(response, columns=truths)
    if truths:
        return YesNo(response, False, True, truths)
    column = data[response]
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = column.cat.categories
        levels = (declared if len(declared) == 2 else column.cat.remove_unused_categories().cat.categories).tolist()
    elif types.infer_dtype(column, skipna=True) == "string":
        levels = sorted(column.dropna().unique().tolist(), key=lambda level: (level.casefold(), level))
    else:
        return YesNo(response)
    spellings = {str(level).strip().casefold() for level in levels} - {""}
    if len(levels) != 2 or len(spellings) != 2:
        raise DataError(
            f"A yes/no response needs two different answers, but {response!r} has {listing(levels) or 'none'}. "
            "Spell each in one way, and set a missing answer to NaN. To join several levels, make a column such as "
            f"data[{response!r}].isin([...]).where(data[{response!r}].notna())."
        )
    return YesNo(response, levels[0], levels[1], (response,))
