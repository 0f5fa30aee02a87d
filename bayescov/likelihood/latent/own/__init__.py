"""Subjects' own curves, variances and dependence.

Given its effects, a subject follows a normal model that the solvers handle (`density`). Effects on which the mean
depends linearly integrate out exactly. For the others, a rule of points (`rules`) is laid about each subject's mode
(`modes`). That gives the likelihood (`integral`), and the effects given the data (`posterior`). NUTS samples all the
effects, in coordinates that follow the parameters (`sampled`).
"""
