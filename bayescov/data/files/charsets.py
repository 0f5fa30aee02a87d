"""From bytes to text."""

from __future__ import annotations

import codecs
import re

from bayescov.errors import DataError, listing, warn

# UTF-32 goes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_REMEDY = (
    "Save the file as UTF-8, or name its code page with encoding=, such as 'cp1252' (Western), "
    "'cp1250' (Central European), 'cp1251' (Cyrillic), 'cp932' (Japanese) or 'gbk' (Chinese)."
)


def decode(content: bytes, encoding: str | None) -> str:
    """The file's text, with every kind of line end as a newline."""
    encoding = encoding or _evident_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeError as error:
        before = content[: getattr(error, "start", 0)].decode(encoding or "utf-8", "replace")
        problem = f"Row {len((before + '.').splitlines())} is not valid {encoding or 'UTF-8'} text."
        if encoding:
            raise DataError(f"{problem} {_REMEDY}") from None
        text = _decode_western(content, problem)
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a\x00"))


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows itself by a zero in every other byte of digits and separators.
    start = content[:4096]
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > max(len(start) / 4, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise DataError("The file is not text, Excel, Parquet, R, SAS, SPSS or Stata. Export it as one of these.")
    return None


def _decode_western(content: bytes, problem: str) -> str:
    text = content.decode("cp1252", "replace")
    # Western words have an accent here and there; other scripts give runs of high bytes.
    if "\ufffd" in text or re.search(rb"[\x80-\xff]{4}|(?<![A-Za-z])[\xc0-\xff]{2,}(?![A-Za-z])", content):
        raise DataError(f"{problem} The file does not say which encoding it uses. {_REMEDY}")
    if not content.decode("utf-8", "ignore").isascii():
        # Either reading would spell one label in two ways.
        raise DataError(f"{problem} Other parts are, so the file may mix encodings. {_REMEDY}")
    if words := dict.fromkeys(re.findall(r"[A-Za-z]*[^\x00-\x7f\xa0]\w*", text)):
        warn(
            f"The file is not UTF-8 and was read as Windows Western text, giving {listing(words, 3)}. "
            "Pass encoding='cp1252' to confirm this, or name another code page if the spelling is wrong."
        )
    return text
