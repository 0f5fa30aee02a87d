"""A view of one parsed R object, which converts only what is asked for. Importing this module imports rdata."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from rdata.conversion import convert_char
from rdata.parser import RObject, RObjectType

from bayescov.errors import DataError

_VECTORS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.CPLX, RObjectType.STR)


@dataclass(frozen=True, eq=False)
class Node:
    """An object, and the encoding of such of its text as names none."""

    parsed: RObject
    encoding: str

    @cached_property
    def attributes(self) -> dict[str, Node]:
        """These include an S4 object's slots."""
        attributes = self.parsed.attributes
        return {} if attributes is None else Node(attributes, self.encoding).members

    @property
    def members(self) -> dict[str, Node]:
        """The named objects of a pair list, which is what a workspace is. Any other object has none."""
        members = {}
        link = self.parsed
        while link.info.type is RObjectType.LIST:
            item, rest = link.value
            if link.tag is not None:
                symbol = link.tag.referenced_object or link.tag
                members[symbol.value.value.decode(self.encoding, "replace")] = Node(item, self.encoding)
            link = rest
        return members

    @property
    def items(self) -> list[Node]:
        """The elements of a list."""
        return [Node(item, self.encoding) for item in self.parsed.value]

    @cached_property
    def classes(self) -> list[str]:
        return self.texts("class")

    @property
    def is_vector(self) -> bool:
        """Whether it holds numbers, truth values or text."""
        return self.parsed.info.type in _VECTORS

    @property
    def is_s4(self) -> bool:
        """Such a class names the package that defines it."""
        return "class" in self.attributes and "package" in self.attributes["class"].attributes

    def texts(self, attribute: str) -> list[str]:
        """An attribute as text, or nothing if it is absent."""
        if attribute not in self.attributes:
            return []
        return [str(value) for value in self.attributes[attribute].values(f"The attribute {attribute!r}")]

    def values(self, title: str) -> pd.Series:
        """A vector's elements, with NA as missing. An error starts with ``title``."""
        array = self.parsed.value
        if self.parsed.info.type is RObjectType.STR:
            distinct = {id(text): text for text in array}
            decoded = {key: convert_char(text, default_encoding=self.encoding) for key, text in distinct.items()}
            if any(isinstance(text, bytes) for text in decoded.values()):
                raise DataError(f"{title} is not in the expected encoding. Name it with encoding=, such as 'cp1252'.")
            return pd.Series([decoded[id(text)] for text in array])
        series = pd.Series(np.ma.getdata(array))
        if np.ma.is_masked(array):
            return series.astype("boolean" if array.dtype.kind == "b" else float).mask(np.ma.getmaskarray(array))
        # R's NA is a signalling NaN, on which NumPy's arithmetic warns.
        return series.astype("int64") if array.dtype.kind == "i" else series.mask(series.isna())
