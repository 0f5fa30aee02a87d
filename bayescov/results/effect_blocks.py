"""The names under which PyMC and ArviZ hold the random effects that are not integrated out."""

from __future__ import annotations

from bayescov.base.parameter_blocks import Block
from bayescov.specification.problem import Problem


def effect_blocks(problem: Problem) -> list[Block]:
    """One block (level, term) per shared grouping, or for the subjects' own parameters, placed after (β, θ)."""
    blocks = []
    start = problem.space.size
    for addend in problem.bound.declared.shared_effects if problem.own is None else [problem.own.covariance]:
        grouping = addend.grouping
        levels = problem.design.panel.subjects if grouping.of_subjects else grouping.levels
        name = addend.sd_name.removeprefix("sd_")
        axes = {f"{name}_level": [str(level) for level in levels], f"{name}_term": list(grouping.terms)}
        stop = start + len(grouping.levels) * len(grouping.terms)
        blocks.append(Block(f"effect_{name}", slice(start, stop), axes))
        start = stop
    return blocks
