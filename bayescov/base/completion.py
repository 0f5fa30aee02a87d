"""What tab completion offers on a model or a result."""

from __future__ import annotations

from collections.abc import Iterable

# The layers reach one another through these, so they have no underscore. They work, but users need none of them.
INTERNALS = frozenset(
    {
        "arviz_groups",
        "design",
        "fitted_means",
        "has_draws",
        "has_model_priors",
        "label_parameters",
        "mean_link",
        "latent_draws",
        "mean_shifts",
        "problem",
        "problem_for",
        "relative_ess",
        "reported",
        "solution",
        "space",
        "uncertainty",
        "values",
    }
)


def without_internals(names: Iterable[str]) -> list[str]:
    """The attributes that the manual documents."""
    return [name for name in names if name not in INTERNALS]
