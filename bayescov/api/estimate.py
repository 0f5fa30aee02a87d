"""The result of `Model.optimize`."""

from __future__ import annotations

from bayescov.api.fit_methods import FitMethods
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
