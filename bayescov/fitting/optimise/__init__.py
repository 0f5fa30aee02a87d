"""ML, REML and MAP. Start reading at `solution.optimise`.

ML and REML profile β out and climb in θ; the MAP climbs in both (`objectives`). The climb is Fisher scoring with a
line search (`scoring`, `steps`), piece by piece where a prior has corners (`kinks`). A fit has converged only at a
small gradient and a positive definite information, and a small nonlinear structure is also tested for a saddle
(`verdict`). A parameter at its limit is no failure (`boundaries`).

Four cases go another way: a large unstructured Σ (`saturated`), REML for a curve (`linearised`), hierarchical
priors (`hyperparameters`), and a likelihood that is an integral (`integrated`).
"""
