"""The baseline: the modified Cholesky model as one would write it in PyMC, with no help from the package."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayescov.specification.problem import Problem


def hand_written(problem: Problem) -> Any:
    """The model of a problem with one prior for each block. Only its design matrices and prior scales are borrowed."""
    panel, grid, patterns = problem.design.panel, problem.design.covariance.grid, problem.design.covariance.patterns
    m, n = len(panel.subjects), grid.longest
    cells = panel.subject, panel.occasion if grid.schedule.shared else panel.position
    y, seen, X = np.zeros((m, n)), np.zeros((m, n)), np.zeros((m, n, problem.design.p))
    y[cells], seen[cells], X[cells] = problem.design.mean.response, 1, problem.design.matrix()
    series = np.repeat(np.arange(len(grid.lengths)), grid.lengths)
    with pm.Model() as model:
        priors = {name: pieces[0].prior for name, pieces in problem.space.prior.by_block.items()}
        drawn = {name: getattr(pm, prior.name)(name, **prior.arguments) for name, prior in priors.items()}
        if grid.designs:
            phi, log_variance = grid.designs["dependence"] @ drawn["gamma"], grid.designs["variance"] @ drawn["lambda"]
        else:
            phi, log_variance = drawn["phi"], drawn["log_innovation_variance"]
        identity = pt.as_tensor(np.tile(np.eye(n), (len(grid.lengths), 1, 1)))
        T = identity[series[grid.later], grid.position[grid.later], grid.position[grid.earlier]].set(-phi)
        log_D = pt.zeros((len(grid.lengths), n))[series, grid.position].set(log_variance)
        mean = (X.reshape(m * n, -1) @ drawn["beta"]).reshape((m, n))
        if seen.all():
            pm.MvNormal("y", mu=mean, tau=T[0].T @ pt.diag(pt.exp(-log_D[0])) @ T[0], observed=y)
            return model
        # pm.MvNormal cannot take one precision per row, so the density is written out.
        precision = T.mT @ (T * pt.exp(-log_D)[..., None])
        log_determinant = log_D.sum(axis=1)
        if grid.schedule.shared:
            attended = seen[np.unique(patterns.of_subject, return_index=True)[1]]
            blocks = pt.linalg.inv(precision[0]) * attended[:, None] * attended[..., None]
            blocks += np.eye(n) * (1 - attended[:, None])
            precision = pt.linalg.inv(blocks)
            log_determinant = 2 * pt.log(pt.diagonal(pt.linalg.cholesky(blocks), axis1=1, axis2=2)).sum(axis=1)
        residual = (y - mean) * seen
        quadratic = (residual[:, None] * precision[patterns.of_subject] * residual[..., None]).sum()
        pm.Potential("y", -0.5 * (quadratic + log_determinant[patterns.of_subject].sum()))
    return model
