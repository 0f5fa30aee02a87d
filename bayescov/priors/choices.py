"""Read the ``priors`` argument: which entries each key names, and which key prevails."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescov.base.parameter_blocks import Block, Blocks
from bayescov.errors import SpecificationError, listing, suggestion
from bayescov.priors.prior import Prior, as_prior

FLAT = Prior("Flat")
POOLED = "pooled"
# A key that names fewer entries prevails.
WHOLE_BLOCK, TERM_OR_GROUP, WITHIN_TERM_OR_GROUP, ENTRY = range(4)


class UnknownParameters(SpecificationError):
    """Some ``keys`` of ``priors`` name no parameter of the model."""

    def __init__(self, message: str, keys: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.keys = keys


@dataclass(frozen=True, eq=False)
class Choice:
    """What one key says.

    Attributes
    ----------
    value
        A prior, `POOLED`, or fixed values.
    named
        The entries of the block that the key names, to which arrays in ``value`` refer.
    used
        A mask of those that no narrower key takes.
    """

    key: str
    value: Prior | str | NDArray
    block: Block
    named: NDArray
    used: NDArray

    @property
    def is_fixed(self) -> bool:
        """Whether the key gives values, and not a prior."""
        return isinstance(self.value, np.ndarray)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the named entries."""
        return self.block.shape if len(self.named) == len(self.block.labels) else self.named.shape

    @property
    def index(self) -> NDArray:
        """The used entries' places in the flat vector."""
        return self.block.place.start + self.named[self.used]

    @property
    def full_key(self) -> str:
        """The key with its block's name, which cannot be taken for another block's term."""
        name = self.block.name
        return self.key if self.key == name or self.key.startswith(f"{name}[") else f"{name}[{self.key}]"

    @property
    def titles(self) -> list[str]:
        """Those of the named entries."""
        titles = self.block.titles
        return [titles[entry] for entry in self.named]

    def fixed_by_key(self) -> dict[str, float]:
        """The fixed values, under keys that mean the same in a model with other terms or groups."""
        block = self.block
        values = self.fixed_values()
        if np.asarray(self.value).size == 1 and self.used.all():
            return {self.full_key: float(values[0])}
        table = np.full((max(len(block.groups), 1), len(block.terms)), np.nan)
        table.flat[self.named[self.used]] = values
        is_common = (table == table[0]).all(axis=0)
        names = [term if term == block.name else f"{block.name}[{term}]" for term in block.terms]
        fixed = {name: float(table[0, k]) for k, name in enumerate(names) if is_common[k]}
        titles = block.titles
        return fixed | {titles[k]: float(table.flat[k]) for k in np.flatnonzero(~np.isnan(table) & ~is_common)}

    def fixed_values(self) -> NDArray:
        """One for each used entry."""
        values = np.asarray(self.value)
        try:
            fitted = values if values.shape == self.named.shape else np.broadcast_to(values, self.shape or (1,))
        except ValueError:
            raise SpecificationError(
                f"{self.key!r} has shape {self.shape}, and cannot be fixed at {values.size} values. "
                "Give one number, or one per term."
            ) from None
        values = fitted.ravel()[self.used]
        if not np.all((self.block.lower < values) & (values < self.block.upper)):
            raise SpecificationError(
                f"{self.key!r} can be fixed only strictly between {self.block.lower:g} and {self.block.upper:g}, not "
                f"at {self.value}. For the limit itself, choose a structure without this parameter."
            )
        return values


def plain_priors(priors: Any) -> Any:
    """A copy of the argument, with PyMC's distributions as `Prior` and arrays as lists."""
    if isinstance(priors, Mapping) or (isinstance(priors, pd.Series) and priors.index.inferred_type == "string"):
        return {key: plain_priors(value) for key, value in priors.items()}
    if isinstance(priors, np.ndarray | pd.Series | list):
        return priors.tolist() if not isinstance(priors, list) else list(priors)
    return as_prior(priors) or priors


def read_choices(blocks: Blocks, priors: Any, complete: bool = True) -> list[Choice]:
    """The keys' choices, which share no entry. Unless the blocks are ``complete``, other keys are passed over."""
    if isinstance(priors, str) and priors == "flat":
        priors = {block.name: FLAT for block in blocks if not block.role}
    if priors is None:
        return []
    if not isinstance(priors, Mapping):
        raise SpecificationError(
            f"priors must be None, 'flat', or a dict such as {{'beta': bc.Prior('Normal', sigma=10)}}, not {priors!r}."
        )
    names = _Names(blocks)
    found = []
    unknown = []
    for key, value in _entries(plain_priors(priors)):
        if (match := names.find(key)) is None:
            unknown.append(key)
        else:
            found.append((key, _read_value(key, value), *match))
    if unknown and complete:
        key = unknown[0]
        valid = [*blocks.by_name, *(name for name in blocks.titles if name not in blocks.by_name)]
        raise UnknownParameters(
            f"No fitted parameter is called {key!r}, and derived ones take no prior. {suggestion(key, valid)}", unknown
        )
    taken_at = np.full(blocks.size, -1)
    choices = []
    for key, value, block, named, rank in sorted(found, key=lambda each: -each[-1]):
        index = block.place.start + named
        if (twice := taken_at[index] == rank).any():
            title = key if twice.all() else blocks.titles[index[twice][0]]
            raise SpecificationError(f"{title!r} is given two priors. Keep one.")
        used = taken_at[index] < 0
        taken_at[index[used]] = rank
        if used.any():
            choices.append(Choice(key, value, block, named, used))
    return sorted(choices, key=lambda choice: choice.index[0])


def _entries(priors: Mapping[Any, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in priors.items():
        if isinstance(value, Mapping):
            yield from ((f"{key}[{term}]", prior) for term, prior in value.items())
        else:
            yield str(key), value


def _read_value(key: str, value: Any) -> Prior | str | NDArray:
    if isinstance(value, Prior):
        return value
    if isinstance(value, str) and value in ("flat", POOLED):
        return FLAT if value == "flat" else POOLED
    try:
        numbers = np.asarray(value)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "iuf":
        raise SpecificationError(
            f"The prior for {key!r} must be a bc.Prior, 'flat', 'pooled' or a number to fix it at, not {value!r}."
        )
    return numbers.astype(float)


def term_of(label: str) -> str:
    """The formula's term behind a column: ``C(day):arm`` for ``C(day)[T.14]:arm[T.B]``."""
    return re.sub(r"\[.*?\](?=:|$)", "", label)


def _spelling(name: str) -> tuple[str, ...]:
    """What ways of writing one term have in common."""
    return tuple(sorted(re.sub(r"\s", "", name).split(":")))


class _Names:
    """Every name by which entries can be chosen."""

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks
        self.single: dict[str, list[tuple[Block, NDArray, int]]] = {}
        for block in blocks:
            for entry, names in enumerate(zip(block.titles, block.labels, strict=True)):
                for name in set(names):
                    self.single.setdefault(name, []).append((block, np.array([entry]), ENTRY))

    def find(self, key: str) -> tuple[Block, NDArray, int] | None:
        """The block, its entries and the key's rank."""
        if key in self.blocks.by_name:
            return self.blocks[key], np.arange(len(self.blocks[key].labels)), WHOLE_BLOCK
        found = self.single.get(key) or [match for block in self.blocks if (match := self._several(block, key))]
        if len(found) > 1:
            options = [f"{block.name}[{key}]" for block, _, _ in found]
            raise SpecificationError(f"Several blocks have a term {key!r}. Write one of {listing(options)}.")
        return found[0] if found else None

    def _several(self, block: Block, key: str) -> tuple[Block, NDArray, int] | None:
        inside = key.startswith(f"{block.name}[") and key.endswith("]")
        wanted = _spelling(key[len(block.name) + 1 : -1] if inside else key)
        labels = block.terms * max(len(block.groups), 1)
        groups = np.repeat(block.groups, len(block.terms))
        terms = [term_of(label) for label in labels]
        options = [(terms, TERM_OR_GROUP), (labels, WITHIN_TERM_OR_GROUP)]
        if len(groups):
            within = [f"{group}, {term}" for group, term in zip(groups, terms, strict=True)]
            options += [(within, WITHIN_TERM_OR_GROUP), (list(groups) if inside else [], TERM_OR_GROUP)]
        for names, rank in options:
            if len(entries := np.flatnonzero([_spelling(name) == wanted for name in names])):
                return block, entries, rank
        return None
