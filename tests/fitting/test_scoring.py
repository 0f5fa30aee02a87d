"""What scoring may reuse near a maximum, on objectives whose curvature is known."""

from functools import cached_property

import numpy as np
import pytest

import bayescov as bc
from bayescov.fitting.optimise import scoring
from bayescov.fitting.optimise.scoring import Point, maximise
from tests.cases import make, simulate


class Quartic(Point):
    """−½u'Hu − Σu⁴ with the identity for its information, which notes where it was asked for."""

    least_variance = 1.0

    def __init__(self, u, hessian, asked):
        self.u = u
        self.asked = asked
        self.value = -u @ hessian @ u / 2 - np.sum(u**4)
        self.gradient = -hessian @ u - 4 * u**3

    @cached_property
    def information(self):
        self.asked.append(self)
        return np.eye(len(self.u))


def climb(curvatures, start, **options):
    coordinates = make(simulate(), bc.ModifiedCholesky("1", "1")).problem.bound.coordinates
    asked = []
    optimum = maximise(lambda u: Quartic(u, np.diag(curvatures), asked), coordinates, np.array(start), **options)
    assert optimum.failure is None
    return optimum, asked


def test_an_information_serves_again_but_the_verdict_has_its_own():
    optimum, asked = climb([0.7, 1.4], [0.08, 0.05])
    assert len(asked) < optimum.iterations
    assert asked[-1] is optimum.point
    assert optimum.point.gradient @ optimum.point.gradient < scoring.TOLERANCE


@pytest.mark.parametrize(("curvature", "concave"), [(1.4, True), (0.1, False), (0.0, False), (-0.5, False)])
def test_only_clear_curvature_rules_out_a_saddle(curvature, concave):
    # The second coordinate never has a gradient, so no step can reveal its curvature.
    optimum, _ = climb([0.7, curvature], [0.3, 0.0], measure_curvature=True)
    np.testing.assert_allclose(optimum.u, 0, atol=1e-5)
    assert optimum.concave == concave


def test_curvature_that_was_not_measured_rules_out_nothing():
    assert not climb([0.7, 1.4], [0.3, 0.2])[0].concave
