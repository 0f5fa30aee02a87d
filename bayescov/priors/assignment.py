"""Match a user's priors to parameters, and evaluate them together."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescov.base.coordinates import Bounds
from bayescov.base.parameter_blocks import Block, Blocks
from bayescov.errors import SpecificationError, listing, suggestion
from bayescov.priors.families import FAMILIES
from bayescov.priors.prior import KINKS, Prior

FLAT = Prior("Flat")


@dataclass(frozen=True, eq=False)
class Piece:
    """One distribution on some entries of the flat parameter vector.

    A univariate prior has one value of each argument per entry.
    """

    index: NDArray
    prior: Prior

    def kernel(self) -> Callable[[NDArray], tuple[NDArray, NDArray]]:
        """A function from the entries to their log density, up to a constant, and its gradient."""
        name, arguments = self.prior.name, self.prior.arguments
        if self.prior.in_numpy:
            kernel = FAMILIES[name].kernel
            return lambda values: kernel(values, **arguments)
        from bayescov.priors.symbolic import compile_kernel

        return compile_kernel(name, arguments)


class JointPrior:
    """The priors of all parameters.

    Attributes
    ----------
    by_block
        The pieces of each block.
    pieces
        The same, with each family in one piece.
    bounds
        What both the parameters and their priors allow.
    kinks
        By entry, the values inside those bounds at which its prior has no derivative, in order.
    """

    def __init__(self, blocks: Blocks, defaults: Mapping[str, Prior], choice: Any) -> None:
        self.blocks = blocks
        chosen = _read_choice(blocks, choice)
        self.by_block = {block.name: _assign(block, defaults[block.name], chosen[block.name]) for block in blocks}
        self.pieces = _merge([piece for pieces in self.by_block.values() for piece in pieces])
        lower, upper = blocks.bounds()
        for piece in self.pieces:
            lower[piece.index] = np.maximum(lower[piece.index], piece.prior.support[0])
            upper[piece.index] = np.minimum(upper[piece.index], piece.prior.support[1])
        if (empty := lower >= upper).any():
            raise SpecificationError(
                f"The prior for {listing(blocks.titles[empty])} excludes every value that the parameter can take. "
                "Widen it."
            )
        self.kinks: dict[int, NDArray] = {}
        for piece in self.pieces:
            for place, entry in enumerate(piece.index if piece.prior.name in KINKS else ()):
                points = piece.prior.kinks(place)
                if len(inside := points[(lower[entry] < points) & (points < upper[entry])]):
                    self.kinks[int(entry)] = inside
        self.bounds = Bounds(lower, upper, kinked=list(self.kinks))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_kernels"}

    @cached_property
    def _kernels(self) -> list[tuple[NDArray, Callable[[NDArray], tuple[NDArray, NDArray]]]]:
        return [(piece.index, piece.kernel()) for piece in self.pieces if not piece.prior.is_flat]

    @property
    def needs_graph(self) -> list[str]:
        """The distributions that NumPy cannot evaluate."""
        return [piece.prior.name for piece in self.pieces if not piece.prior.in_numpy]

    @property
    def improper(self) -> NDArray:
        """A mask of the entries that are flat over an unlimited range."""
        flat = np.zeros(self.blocks.size, dtype=bool)
        for piece in self.pieces:
            flat[piece.index] = piece.prior.is_flat
        return flat & np.isinf(self.bounds.upper - self.bounds.lower)

    def log_density(self, values: NDArray) -> tuple[float, NDArray]:
        """The log density at one point, up to a constant, and its gradient."""
        total, gradient = 0.0, np.zeros(len(values))
        for index, kernel in self._kernels:
            density, gradient[index] = kernel(values[index])
            total += density.sum()
        return total, gradient

    def describe(self) -> list[tuple[str, str]]:
        """(parameter, prior) pairs; term by term where a block's terms have different families."""
        lines = []
        for name, pieces in self.by_block.items():
            for piece in pieces:
                label = name if len(pieces) == 1 else ", ".join(self.blocks.titles[piece.index][:3])
                more = ", ..." if len(pieces) > 1 and len(piece.index) > 3 else ""
                lines.append((label + more, repr(piece.prior)))
        return lines

    def entries(self) -> list[str]:
        """Each entry's own prior, as text."""
        texts = np.empty(self.blocks.size, dtype=object)
        for piece in self.pieces:
            for place, entry in enumerate(piece.index):
                texts[entry] = repr(piece.prior if piece.prior.multivariate else _select(piece.prior, place))
        return list(texts)


def _read_choice(blocks: Blocks, choice: Any) -> dict[str, dict[int | None, Prior]]:
    """For each block, the priors chosen for the whole (key None) and for single entries."""
    chosen: dict[str, dict[int | None, Prior]] = {block.name: {} for block in blocks}
    if choice is None:
        return chosen
    if isinstance(choice, str) and choice == "flat":
        return {block.name: {} if block.role else {None: FLAT} for block in blocks}
    if not isinstance(choice, Mapping):
        raise SpecificationError(
            f"priors must be None, 'flat', or a dict such as {{'beta': bc.Prior('Normal', sigma=10)}}, not {choice!r}."
        )
    for key, value in choice.items():
        nested = {f"{key}[{term}]": prior for term, prior in value.items()} if isinstance(value, Mapping) else None
        for title, prior in (nested if nested is not None else {key: value}).items():
            if not isinstance(prior, Prior) and not (isinstance(prior, str) and prior == "flat"):
                raise SpecificationError(f"The prior for {title!r} must be a bc.Prior or 'flat', not {prior!r}.")
            name, entry = _find(blocks, title)
            if entry in chosen[name]:
                raise SpecificationError(f"{title!r} is given two priors. Keep one.")
            chosen[name][entry] = prior if isinstance(prior, Prior) else FLAT
    return chosen


def _find(blocks: Blocks, title: str) -> tuple[str, int | None]:
    if title in blocks.by_name:
        return title, None
    found = [
        (block.name, entry)
        for block in blocks
        for entry, names in enumerate(zip(block.titles, block.labels, strict=True))
        if title in names
    ]
    if len(found) == 1:
        return found[0]
    if found:
        options = [blocks[name].titles[entry] for name, entry in found]
        raise SpecificationError(f"Several blocks have a term {title!r}. Write one of {listing(options)}.")
    valid = [*blocks.by_name, *(name for name in blocks.titles if name not in blocks.by_name)]
    raise SpecificationError(
        f"No fitted parameter is called {title!r}, and derived ones take no prior. {suggestion(title, valid)}"
    )


def _assign(block: Block, default: Prior, chosen: dict[int | None, Prior]) -> list[Piece]:
    index = np.arange(block.place.start, block.place.stop)
    whole = chosen.get(None, default)
    single = {entry: prior for entry, prior in chosen.items() if entry is not None}
    if len(index) == 0:
        return []
    if whole.multivariate:
        sizes = {size for key, value in whole.arguments.items() if key != "nu" for size in value.shape}
        if single or sizes != {len(index)}:
            raise SpecificationError(
                f"A multivariate prior must cover exactly the {len(index)} terms of {block.name!r}, with no other "
                f"prior on any of them: {listing(block.labels)}."
            )
        return [Piece(index, whole)]
    rest = np.setdiff1d(np.arange(len(index)), list(single))
    pieces = [Piece(index[rest], _select(_broadcast(whole, block.name, block.shape), rest))] if len(rest) else []
    for entry, prior in single.items():
        pieces.append(Piece(index[[entry]], _broadcast(prior, block.titles[entry], (1,))))
    return _merge(pieces)


def _with(prior: Prior, arguments: dict[str, NDArray], support: list[NDArray]) -> Prior:
    """A copy with its arguments and support rearranged. It was checked when first made."""
    copy = object.__new__(Prior)
    copy.__dict__.update(prior.__dict__, arguments=arguments, support=tuple(support))
    return copy


def _broadcast(prior: Prior, title: str, shape: tuple[int, ...]) -> Prior:
    def by_term(value: NDArray, table: tuple[int, ...]) -> NDArray:
        return np.array(np.broadcast_to(value, (*(shape or (1,)), *table))).reshape(-1, *table)

    try:
        if not prior.multivariate:
            arguments = {key: by_term(value, prior.table_shape) for key, value in prior.arguments.items()}
            return _with(prior, arguments, [by_term(end, ()) for end in prior.support])
    except ValueError:
        pass
    raise SpecificationError(
        f"The prior {prior!r} does not fit {title!r}, which has shape {shape}. "
        "Give each argument as one number, or one per term."
    )


def _select(prior: Prior, places: Any) -> Prior:
    arguments = {key: value[places] for key, value in prior.arguments.items()}
    return _with(prior, arguments, [end[places] for end in prior.support])


def _merge(pieces: list[Piece]) -> list[Piece]:
    """Join univariate pieces of one family, keeping entries in order."""
    families: dict[Any, list[Piece]] = {}
    for piece in pieces:
        apart = piece.prior.multivariate or piece.prior.table_shape
        key = id(piece) if apart else (piece.prior.name, frozenset(piece.prior.arguments))
        families.setdefault(key, []).append(piece)
    return [alike[0] if len(alike) == 1 else _join(alike) for alike in families.values()]


def _join(alike: list[Piece]) -> Piece:
    index = np.concatenate([piece.index for piece in alike])
    priors = [piece.prior for piece in alike]
    arguments = {key: np.concatenate([prior.arguments[key] for prior in priors]) for key in priors[0].arguments}
    support = [np.concatenate([prior.support[end] for prior in priors]) for end in (0, 1)]
    joined = _with(priors[0], arguments, support)
    return Piece(np.sort(index), _select(joined, np.argsort(index)))
