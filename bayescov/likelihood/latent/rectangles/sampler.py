"""The rectangles for NUTS: given each latent value's place in its interval, their density is exact."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayescov.base.arrays import Array, Namespace
from bayescov.likelihood.compiled.program import Evaluator
from bayescov.likelihood.compiled.tape import Tape
from bayescov.likelihood.latent.base import Augmented
from bayescov.likelihood.latent.rectangles.frame import RectanglePlan, Sampling, make_work
from bayescov.likelihood.latent.rectangles.measurements import IntervalData
from bayescov.likelihood.latent.rectangles.rule import LatticeRule, make_margins


class PlacedIntervals(Augmented):
    """A place is Φ of a further coordinate. The rule's order and tilts make those nearly standard normal."""

    def __init__(self, measurements: IntervalData, rule: LatticeRule, counts: NDArray) -> None:
        self.measurements = measurements
        self.order = rule.order
        self.plan = rule.plan._replace(points=counts.astype(np.int64))
        self.size = int(counts @ self.plan.n_placed)

    def outputs(self, values: Array, extra: Array, xp: Namespace) -> list[Array]:
        measurements, order = self.measurements, self.order
        design, bound = measurements.design, measurements.bound
        theta = values[design.p :]
        eta = design.evaluate(values[: design.p], measurements.inputs[order], xp) + measurements.offsets[order]
        numbers = measurements.family.numbers(bound.declared.unpack(theta), eta, measurements.bounds[order], xp)
        covariance = measurements.of_parts(bound.parts(theta, xp), measurements.series, xp)
        return [covariance, xp.stack(numbers, axis=-1), extra, 0.0]

    def evaluator(self, tape: Tape) -> Evaluator:
        measurements = self.measurements
        return RectangleEvaluator(
            self.plan, tape, measurements.family.margin, measurements.bounds[self.order, 0], self.size
        )


class RectangleEvaluator(Evaluator):
    """Runs a `Sampling`."""

    def __init__(self, plan: RectanglePlan, tape: Tape, margin: int, response: NDArray, n_normals: int) -> None:
        from bayescov.likelihood.latent.rectangles import kernels

        values, adjoints = np.zeros((2, tape.n_registers))
        values[: len(tape.constants)] = tape.constants
        first = tape.n_registers - tape.n_outputs
        margins = make_margins(margin, response)
        frame = Sampling(
            plan=plan,
            work=make_work(plan, differentiate=True)._replace(ends=margins.ends),
            margins=margins,
            tape=tape,
            n_covariances=tape.n_outputs - 1 - n_normals - 2 * plan.size,
            stopped=np.zeros(1, dtype=np.int64),
            values=values,
            adjoints=adjoints,
            outputs=values[first:],
            by_outputs=adjoints[first:],
        )
        self._bind(kernels.log_density().address, frame, tape, frame.outputs, frame.stopped)
