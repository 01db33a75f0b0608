"""The encoding of a text file."""

import codecs
import re

from bncredit._checks import counted
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 1 << 20


def find_encoding(data: bytes, source: str, given: str | None) -> tuple[bytes, str]:
    """The bytes to decode, and their encoding. What the file itself shows comes before `given`."""
    for mark, name in _BOMS:
        if data.startswith(mark) and (name != "utf-8-sig" or _decodes(data, name)):
            return data, name
    sample = data[:4000]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 and min(even, odd) < len(sample) / 20:
        return data, "utf-16-le" if odd > even else "utf-16-be"
    if re.search(rb"[\x01-\x08]", sample):
        raise InputError(f"{source} is not a table; give a CSV, TSV, Excel or Parquet file")
    # Exports of fixed width pad their text with NULs.
    data = data.removeprefix(codecs.BOM_UTF8).replace(b"\0", b"")
    if data.isascii() or _decodes(data, "utf-8"):
        return data, "utf-8"
    if given:
        return data, given

    start = re.search(rb"[\x80-\xff]", data)
    at = max(start.start() - 30, 0) if start else 0
    found = re.findall(rb"[^,;\t\r\n]+", data[at : at + _SAMPLE])
    words = list(dict.fromkeys(word for word in found if not word.isascii()))
    text = b"\n".join(words).decode("utf-8", "surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", text))
    if len(re.findall("[^\0-\x7f]", text)) > 3 * strays:
        return _mend(data, source), "utf-8"
    guess = _code_page(data, b"\n".join(words[:200]))
    shown = [word.decode(guess, "replace") for word in words]
    doubtful = [word for word in shown if any(c.isalpha() and not c.isascii() for c in word)]
    if doubtful:
        warn(
            DataWarning(
                f"{source} is not UTF-8 and was read as {guess}, giving {doubtful[0][:40]!r}; "
                "if that is misspelt, set --encoding"
            )
        )
    return data, guess


def _mend(data: bytes, source: str) -> bytes:
    """UTF-8 into which another program has written a few letters of its own code page."""
    text, count = re.subn(
        "[\udc80-\udcff]",
        lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"),
        data.decode("utf-8", "surrogateescape"),
    )
    warn(
        DataWarning(
            f"{source} mixes UTF-8 with another encoding; read as cp1252: {counted(count, 'byte')}"
        )
    )
    return text.encode()


def _code_page(data: bytes, sample: bytes) -> str:
    """Western text has lone accents, on which detectors do badly; other scripts come in runs."""
    if re.search(rb"[\x80-\xff]{4}", sample) or not _decodes(data, "cp1252"):
        from charset_normalizer import from_bytes

        pages = ["cp1251", "cp1253", "cp1250", "cp932", "gb18030", "cp949", "mac_roman", "cp850"]
        for match in from_bytes(sample, cp_isolation=pages):
            if _decodes(data, match.encoding):
                return match.encoding
    return "cp1252" if _decodes(data, "cp1252") else "latin-1"


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True
