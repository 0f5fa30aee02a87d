"""What the ``priors`` argument makes of the declared parameters: fixed values, priors and hyperparameters."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.arrays import Array
from bayescov.base.parameter_blocks import Blocks
from bayescov.errors import SpecificationError, listing
from bayescov.priors.assignment import JointPrior
from bayescov.priors.choices import FLAT, Choice, read_choices
from bayescov.priors.families import FAMILIES
from bayescov.priors.links import NestedPrior
from bayescov.priors.normalising import LOCATION_AND_SCALE
from bayescov.priors.pieces import Piece, broadcast, select
from bayescov.priors.prior import HORSESHOE, Prior
from bayescov.priors.scaled import LOG_VARIANCE_SD
from bayescov.structures.parameter import Parameter

# A parameter, and the groups that each have their own.
Declaration = tuple[Parameter, pd.Index | None]
# The horseshoe's slab and scale, in widths of the default prior.
SLAB = 2.0
SCALE = 0.1


class PriorPlan:
    """Places refer to the vector of every declared entry, fixed or not, followed by the hyperparameters.

    Attributes
    ----------
    whole
        That vector's blocks.
    choices
        What each of the user's keys says.
    fixed
        The fixed values, by place.
    hyperparameters
        Those that hierarchical priors add. The likelihood does not depend on them.
    pieces
        The independent priors, each with the key that names it if it is multivariate.
    hierarchies
        The hierarchical priors by key, with every argument spelt out.
    """

    def __init__(self, declarations: Sequence[Declaration], priors: object, complete: bool = True) -> None:
        self.whole = Blocks()
        self._parameters: dict[str, Parameter] = {}
        for parameter, groups in declarations:
            self._declare(parameter, groups)
        self.declared_size = self.whole.size
        self.hyperparameters: list[Parameter] = []
        self.pieces: list[tuple[str, Piece]] = []
        self.links: list[NestedPrior] = []
        self.hierarchies: dict[str, Prior] = {}
        self.fixed: dict[int, float] = {}
        self.choices = read_choices(self.whole, priors, complete)
        choices = list(self.choices)
        left = np.ones(self.whole.size, dtype=bool)
        for choice in choices:
            left[choice.index] = False
        for block in self.whole:
            if (used := left[block.place]).any():
                default = self._default(block.name, len(used), whole=bool(used.all()))
                choices.append(Choice(block.name, default, block, np.arange(len(used)), used))
        for choice in choices:
            self._apply(choice)

    @property
    def free(self) -> NDArray:
        """A mask of the entries that are fitted."""
        return ~np.isin(np.arange(self.whole.size), list(self.fixed))

    @property
    def fixed_by_title(self) -> dict[str, float]:
        """The fixed values, as ``priors`` takes them."""
        return {self.whole.titles[entry]: value for entry, value in sorted(self.fixed.items())}

    @property
    def fixed_by_key(self) -> dict[str, float]:
        """The same, under keys that mean the same in a model with other terms or groups."""
        return {key: value for each in self.choices if each.is_fixed for key, value in each.fixed_by_key().items()}

    def titles_of(self, key: str) -> list[str]:
        """The entries that a key of ``priors`` would name, if any."""
        return [title for choice in read_choices(self.whole, {key: FLAT}, complete=False) for title in choice.titles]

    def joint_prior(self, blocks: Blocks) -> JointPrior:
        """The prior of the fitted entries, which ``blocks`` lays out in the same order."""
        places = np.cumsum(self.free) - 1
        pieces = [Piece(places[piece.index], piece.prior) for _, piece in self.pieces]
        return JointPrior(blocks, pieces, [link.moved(places) for link in self.links])

    def _declare(self, parameter: Parameter, groups: pd.Index | None = None) -> None:
        self.whole.add(parameter.name, parameter, groups)
        self._parameters[parameter.name] = parameter

    def _default(self, name: str, size: int, whole: bool) -> Prior:
        """A block's default prior, with any correlations if it serves the ``whole`` block. Groups are independent."""
        parameter = self._parameters[name]
        if parameter.prior_root is None or not whole:
            return parameter.prior
        groups = size // parameter.size
        mu = np.tile(parameter.prior.arguments["mu"], groups)
        return Prior("MvNormal", mu=mu, chol=np.kron(np.eye(groups), parameter.prior_root))

    def _apply(self, choice: Choice) -> None:
        if choice.is_fixed:
            self.fixed.update(zip(choice.index.tolist(), choice.fixed_values().tolist(), strict=True))
            return
        prior = choice.value if isinstance(choice.value, Prior) else self._pooled(choice)
        if prior.is_hierarchical:
            self._link(choice, prior)
        elif prior.multivariate:
            sizes = {size for key, value in prior.arguments.items() if key != "nu" for size in value.shape}
            if not choice.used.all() or sizes != {len(choice.named)}:
                raise SpecificationError(
                    f"A multivariate prior must cover exactly the {len(choice.named)} terms of {choice.key!r}, with no "
                    f"other prior on any of them: {listing(np.array(choice.block.labels)[choice.named])}."
                )
            self.pieces.append((choice.key, Piece(choice.index, prior)))
        else:
            by_entry = select(broadcast(prior, choice.key, choice.shape), choice.used)
            self.pieces.append((choice.key, Piece(choice.index, by_entry)))

    def _by_entry(self, choice: Choice, values: Array) -> NDArray:
        """One group's values, or one value, for each entry that the choice names."""
        return np.broadcast_to(values, choice.block.shape or (1,)).ravel()[choice.named]

    def _widths(self, choice: Choice) -> NDArray:
        """The default prior's width for each named entry."""
        parameter = self._parameters[choice.block.name]
        if parameter.prior.name in ("Normal", "StudentT") and not parameter.prior.is_hierarchical:
            return self._by_entry(choice, parameter.prior.arguments["sigma"])
        return self._by_entry(choice, parameter.large_change) / 2

    def _cells(self, choice: Choice) -> NDArray:
        """For each named entry, which value of a hyperparameter it has: across groups its term's, else the one."""
        groups, terms = np.divmod(choice.named, len(choice.block.terms))
        return np.unique(terms * (len(set(groups)) > 1), return_inverse=True)[1]

    def _pooled(self, choice: Choice) -> Prior:
        """Each term varies between the groups about a centre, which has the default prior."""
        block = choice.block
        parameter = self._parameters[choice.block.name]
        if len(set(choice.named // len(block.terms))) < 2:
            raise SpecificationError(
                f"'pooled' draws the groups of by= together, but {choice.key!r} does not span several groups. To pool "
                "its terms, nest priors: bc.Prior('Normal', mu=0, sigma=bc.Prior('HalfNormal', sigma=1))."
            )
        first = np.unique(self._cells(choice), return_index=True)[1]
        if (block.lower, block.upper) == (0, np.inf):
            level = np.log(self._by_entry(choice, parameter.start))[first]
            centre = Prior("Normal", mu=level, sigma=LOG_VARIANCE_SD / 2)
            return Prior("LogNormal", mu=centre, sigma=Prior("HalfNormal", sigma=0.5))
        centre = select(broadcast(parameter.prior, choice.key, block.shape), choice.named[first])
        return Prior("Normal", mu=centre, sigma=Prior("HalfNormal", sigma=self._widths(choice)[first] / 2))

    def _link(self, choice: Choice, prior: Prior) -> None:
        block = choice.block
        used = choice.used
        term = choice.key.removeprefix(f"{block.name}[") if choice.key != block.name else ""
        stem = re.sub(r"\W+", "_", f"{block.name} {term}").rstrip("_")
        if prior.name == HORSESHOE:
            widths = self._widths(choice).reshape(choice.shape)
            defaults = {"scale": SCALE * widths, "slab": SLAB * widths}
            prior = Prior(HORSESHOE, **{**defaults, **prior.arguments, **prior.nested})
        if choice.index[0] < self.declared_size:
            self.hierarchies[choice.key] = prior
        by_entry = select(broadcast(prior, choice.key, choice.shape), used)
        constants = dict(by_entry.arguments)
        cells = self._cells(choice) * (prior.name != HORSESHOE)
        parents = {
            key: self._add(self._hyperparameter(choice, prior, key, f"{stem}_{key}", cells))[cells[used]]
            for key in prior.nested
        }
        if prior.name == HORSESHOE:
            overall = Parameter(f"{stem}_global", 1.0, Prior("HalfCauchy", beta=1), 0.0, role="spread")
            labels = [block.labels[entry] for entry in choice.named[used]]
            tails = Prior("HalfStudentT", nu=constants.pop("nu"))
            parents["global"] = self._add(overall)[cells[used]]
            parents["local"] = self._add(Parameter(f"{stem}_local", 1.0, tails, 0.0, labels=labels, role="deviation"))
        lower = np.maximum(block.lower, by_entry.support[0])
        upper = np.minimum(block.upper, by_entry.support[1])
        self.links.append(NestedPrior(choice.index, prior.name, constants, parents, lower, upper))

    def _hyperparameter(self, choice: Choice, prior: Prior, key: str, name: str, cells: NDArray) -> Parameter:
        """The parameter behind one nested argument, which starts where it suits the block's own start."""
        block = choice.block
        counts = np.bincount(cells)
        first = np.unique(cells, return_index=True)[1]
        labels = [block.terms[entry % len(block.terms)] for entry in choice.named[first]] if len(first) > 1 else None
        dimension = list(block.axes)[-1] if labels == block.terms else None
        common: dict[str, Any] = {"labels": labels, "dimension": dimension, "role": "spread"}
        starts = self._by_entry(choice, self._parameters[block.name].start)
        widths = self._widths(choice)
        if prior.name == "LogNormal":
            starts = np.log(np.where(starts > 0, starts, widths))
            widths = np.ones(len(starts))
        width = np.bincount(cells, widths) / counts
        location, scale = LOCATION_AND_SCALE.get(prior.name, ("", "slab"))
        if key == location:
            return Parameter(name, np.bincount(cells, starts) / counts, prior.nested[key], unit=width, **common)
        assert prior.name == HORSESHOE or key in FAMILIES[prior.name].positive
        start = width / 2 if key == scale else np.full(len(width), 2.0)
        return Parameter(name, start, prior.nested[key], 0.0, unit=start, **common)

    def _add(self, parameter: Parameter) -> NDArray:
        """Append a hyperparameter with its prior, and return its places."""
        prior = parameter.prior
        if prior.is_flat:
            raise SpecificationError(
                f"A flat prior on {parameter.name!r} can leave the posterior improper. Give it a wide proper one."
            )
        if parameter.labels is None:
            parameter = replace(parameter, start=np.ravel(parameter.start)[0])
        self._declare(parameter)
        self.hyperparameters.append(parameter)
        block = self.whole[parameter.name]
        entries = np.arange(parameter.size)
        self._apply(Choice(parameter.name, prior, block, entries, entries >= 0))
        return block.place.start + entries
