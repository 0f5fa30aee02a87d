"""A request for predictions, once it has been read."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from bayescov.analysis.prediction.gaps import Gaps
from bayescov.analysis.prediction.history import History
from bayescov.analysis.prediction.times import Timeline
from bayescov.analysis.prediction.visits import Visits, subject_column
from bayescov.specification.problem import Problem


class Request(NamedTuple):
    """What is to be predicted. ``history`` is None for the population's mean."""

    frame: pd.DataFrame
    kind: str
    conditional: bool
    targets: Visits
    history: History | None
    gaps: Gaps

    def visits_before(self, problem: Problem) -> Visits | None:
        """The visits that belong in the targets' series, if any do."""
        assert self.history is not None
        timeline = Timeline(problem)
        # Under own occasions even a marginal variance may depend on which visits came before.
        follows = subject_column(problem.design) in self.targets.table and not timeline.schedule.shared
        return self.history.visits if self.conditional or (follows and not timeline.is_continuous) else None
