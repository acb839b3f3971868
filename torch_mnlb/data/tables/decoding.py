"""Text in any usual encoding, as UTF-8."""

import math
from pathlib import Path

from charset_normalizer import from_bytes

_USUAL = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def as_utf8(path: Path, content: bytes, encoding: str | None) -> bytes:
    tried = _USUAL if encoding is None else [encoding]
    found = from_bytes(content, cp_isolation=tried, threshold=math.inf, preemptive_behaviour=False)
    # A table has line ends or commas, and no NUL. Valid UTF-8 comes first, since the library would
    # take "12 €" for Windows-1252.
    for match in sorted(found, key=lambda match: "utf_8" not in match.could_be_from_charset):
        is_table = not (text := str(match)) or any(mark in text for mark in "\r\n,;\t")
        # Windows-1252 reads almost any bytes, those of damaged UTF-8 and of other alphabets too.
        is_guess = encoding is None and match.encoding == "cp1252"
        is_garbled = is_guess and (match.chaos > 1 or not content.decode(errors="ignore").isascii())
        if is_table and "\0" not in text and not is_garbled:
            return text.encode()
    raise ValueError(
        f"{path} is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}, nor Parquet or "
        "xlsx; remove any NUL character, and save it as one of them or set data.encoding"
    )
