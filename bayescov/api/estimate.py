"""The result of `Model.optimize`."""

from __future__ import annotations

from bayescov.api.fit_methods import FitMethods
from bayescov.base.tables import Table
from bayescov.results.covariance_tests import covariance_intervals, covariance_test
from bayescov.results.point_estimate import PointEstimate


class Estimate(PointEstimate, FitMethods):
    """A maximum of the likelihood, the restricted likelihood or the posterior.

    Attributes
    ----------
    method
        ``"ml"``, ``"reml"`` or ``"map"``.
    information
        ``"expected"`` or ``"observed"``: the source of the standard errors.
    converged
        True only at a small gradient and a positive-definite information.
    attempts : DataFrame or None
        After `fallback`, each structure of the order, with its ``outcome`` (``"failed"``, ``"taken"`` or
        ``"not tried"``) and the ``reason`` of a failure.

    See Also
    --------
    Model.optimize : Makes one.
    compare, likelihood_ratio_test : Set it against other fits.

    References
    ----------
    Pourahmadi, M. (2000). Biometrika 87, 425–435.
    """

    def covariance_intervals(
        self, subject: object = None, *, group: object = None, correlation: bool = False, level: float = 0.95
    ) -> Table:
        """Each distinct entry of Σ, or of the correlation matrix, with its standard error and interval.

        Variances get intervals on the log scale and correlations on Fisher's z. Off the diagonal,
        ``statistic`` and ``p_value`` test that the entry is zero. See `covariance` for ``subject`` and ``group``.
        """
        return covariance_intervals(self, subject, group, correlation, level)

    def covariance_test(
        self, hypothesis: object, value: object = 0.0, *, subject: object = None, group: object = None
    ) -> Table:
        """The joint Wald χ² test of a hypothesis on the covariance.

        Parameters
        ----------
        hypothesis
            Covariance parameters as `summary` names them, a whole block such as ``"gamma"``, a dict of
            weights by name, or a list of these. Or a function that maps Σ, as a data frame, to numbers.
        value
            What they equal under the null: one number, or one each.
        subject, group
            Whose Σ a function is given; see `covariance`.
        """
        return covariance_test(self, hypothesis, value, subject, group)
