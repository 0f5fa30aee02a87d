"""From the bytes of an R file to rdata's tree of objects. Importing this module imports rdata."""

from __future__ import annotations

import bz2
import gzip
import lzma
import struct
from collections.abc import Callable

import numpy as np
from rdata.missing import is_na
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RData, RObject, RObjectInfo, RObjectType, parse_data
from rdata.parser._xdr import ParserXDR

_COMPRESSIONS = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ\x00": lzma.decompress}
# How R's default, binary format starts: for a workspace in two versions, and for one object.
_BINARY_STARTS = (b"RDX2\nX\n", b"RDX3\nX\n", b"X\n")
# R's codes for what rdata does not parse. Functions refer to them.
_PACKAGE = 248
_BASE_NAMESPACE = 250
_UNBOUND_VALUE = 252
# An object starts with one integer: its type in the lowest byte, and flags above that.
_IS_CLASSED = 1 << 8
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10
# Within bytecode these types are written without that integer.
_CODE_TYPES = (2, 6, 21, 239, 240, 243, 244)
_INTEGER = struct.Struct(">i")

References = list[RObject]


def parse(content: bytes, tick: Callable[[], None]) -> RData:
    """Every object in the file, unconverted. ``tick`` is called now and then."""
    for signature, decompress in _COMPRESSIONS.items():
        if content.startswith(signature):
            content = decompress(content)
    start = next((start for start in _BINARY_STARTS if content.startswith(start)), None)
    if start is None:
        return parse_data(content, altrep_constructor_dict=_COMPACT_FORMS)
    parser = _Parser(content[len(start) :], tick)
    parsed = parser.parse_all()
    parser.check_complete()
    return parsed


class _Parser(ParserXDR):
    """rdata's parser, made quick on text and able to pass whatever lies beside a data frame."""

    def __init__(self, content: bytes, tick: Callable[[], None]) -> None:
        super().__init__(memoryview(content), expand_altrep=True, altrep_constructor_dict=_COMPACT_FORMS)
        self.content = content
        self.tick = tick

    def parse_R_object(
        self,
        reference_list: References | None = None,
        bytecode_rep_list: list[RObject | None] | None = None,
        info_int: int | None = None,
    ) -> RObject:
        references = [] if reference_list is None else reference_list
        if info_int in _CODE_TYPES:
            return super().parse_R_object(references, bytecode_rep_list, info_int)
        kind = self._next_flags() & 0xFF
        if kind == RObjectType.LIST.value:
            return self._pair_list(references)
        if kind in (RObjectType.STR.value, RObjectType.RAW.value):
            flags = self.parse_int()
            length = self.parse_int()
            value = self._texts(length) if kind == RObjectType.STR.value else self.parse_string(length)
            attributes = self.parse_R_object(references) if flags & _HAS_ATTRIBUTES else None
            return RObject(_info(RObjectType(kind), is_classed=bool(flags & _IS_CLASSED)), value, attributes)
        if kind in (_PACKAGE, _BASE_NAMESPACE, _UNBOUND_VALUE):
            self.parse_int()
            nothing = RObject(_info(RObjectType.NILVALUE), None, None)
            if kind == _PACKAGE:
                self.parse_int()
                self._texts(self.parse_int())
                references.append(nothing)
            return nothing
        return super().parse_R_object(references)

    def _next_flags(self) -> int:
        return int(_INTEGER.unpack_from(self.content, self.file.tell())[0])

    def _pair_list(self, references: References) -> RObject:
        """In a loop, since a workspace may hold more objects than Python can recurse over."""
        links = []
        while self._next_flags() & 0xFF == RObjectType.LIST.value:
            flags = self.parse_int()
            attributes = self.parse_R_object(references) if flags & _HAS_ATTRIBUTES else None
            tag = self.parse_R_object(references) if flags & _HAS_TAG else None
            links.append((attributes, tag, self.parse_R_object(references)))
        rest = self.parse_R_object(references)
        for attributes, tag, item in reversed(links):
            rest = RObject(_info(RObjectType.LIST), (item, rest), attributes, tag)
        return rest

    def _texts(self, count: int) -> list[RObject]:
        """Each is its flags, its length and its bytes. Only those not met before go through rdata."""
        self.tick()
        content = self.content
        at = self.file.tell()
        known: dict[bytes, RObject] = {}
        texts = []
        for _ in range(count):
            (length,) = _INTEGER.unpack_from(content, at + 4)
            end = at + 8 + length if length > 0 else at + 8  # NA has length -1
            if (text := known.get(record := content[at:end])) is None:
                self.file.seek(at)
                text = known[record] = super().parse_R_object()
            texts.append(text)
            at = end
        self.file.seek(at)
        return texts

    def parse_int(self) -> int:
        return int(_INTEGER.unpack(self.file.read(4))[0])


def _info(kind: RObjectType, is_classed: bool = False, encoding: int = 0) -> RObjectInfo:
    return RObjectInfo(type=kind, object=is_classed, attributes=False, tag=False, gp=encoding, reference=0)


def _deferred_texts(state: RObject) -> tuple[RObjectInfo, list[RObject]]:
    """R stores as.character(x) as the numbers x. rdata would spell NA as "nan", and 0.1 + 0.2 to 17 digits."""
    numbers, penalty = (part.value for part in state.value)
    if numbers.dtype.kind == "i":
        spelt = [str(number) for number in np.ma.getdata(numbers)]
    else:
        spelt = [_spell(number, int(penalty[0])) for number in numbers.tolist()]
    missing = np.ma.getmaskarray(numbers) | is_na(np.ma.getdata(numbers))
    info = _info(RObjectType.CHAR, encoding=CharFlags.ASCII)
    texts = [RObject(info, None if gap else text.encode(), None) for text, gap in zip(spelt, missing, strict=True)]
    return _info(RObjectType.STR), texts


def _spell(number: float, penalty: int) -> str:
    """As R does: 15 digits, and an exponent where that is shorter by more than the penalty."""
    if not np.isfinite(number):
        return str(number).replace("nan", "NaN").replace("inf", "Inf")
    rounded = float(f"{number:.15g}") + 0.0
    fixed = np.format_float_positional(number + 0.0 if number.is_integer() else rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return scientific if len(fixed) - len(scientific) > penalty else fixed


_COMPACT_FORMS = {
    **DEFAULT_ALTREP_MAP,
    b"deferred_string": _deferred_texts,
    b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"],
}
