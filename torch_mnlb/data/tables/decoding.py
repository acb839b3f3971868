"""Text in any usual encoding, as UTF-8."""

import codecs
import re
from pathlib import Path

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def as_utf8(path: Path, content: bytes, encoding: str | None) -> bytes:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if marked is None and b"\0" in content[:4]:
        marked = "utf-16-be" if content[0] == 0 else "utf-16-le"
    known = marked or encoding
    if known is None and content.isascii() and b"\0" not in content:
        return content
    try:
        text = content.decode(known) if known else _guess_text(path, content)
    except LookupError:
        raise ValueError(f"data.encoding must name an encoding, got {known!r}") from None
    except UnicodeDecodeError:
        text = "\0"
    if 0 < 100 * text.count("\0") < len(text):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{path}, row {line}: the text holds a NUL character; remove it")
    if "\0" in text:
        raise ValueError(
            f"{path} is not text in {known or 'UTF-8, UTF-16 or Windows-1252'}, nor Parquet or "
            "xlsx; save it as one of them, or set data.encoding"
        )
    return text.encode()


def _guess_text(path: Path, content: bytes) -> str:
    try:
        return content.decode()
    except UnicodeDecodeError as error:
        line, text = content.count(b"\n", 0, error.start) + 1, content.decode("cp1252")
    # Western text has its accents one or two at a time, and they hardly ever form valid UTF-8.
    if "\0" not in text and (
        re.search(rb"[\x80-\xff]{4}", content) or not content.decode(errors="ignore").isascii()
    ):
        raise ValueError(
            f"{path}, line {line}: not UTF-8, and unlike Windows-1252; repair the line, or set "
            "data.encoding"
        )
    return text
