"""Versioned files, and archives that open without running pickled code."""

import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import torch

from torch_mnlb._staging import PathLike, atomic

FORMAT_VERSION = 4

Section = dict[str, object]  # Part of a stored file or a config.


def section(parent: Mapping[str, object], key: str) -> Section:
    """The section under this key, or an empty one if there is none."""
    found = parent.get(key)
    if not isinstance(found, dict | None):
        raise TypeError(f"{key} must be a group of keys, got {found!r:.60}")
    return {} if found is None else found


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(path: PathLike, kind: str, content: dict[str, object]) -> None:
    text = json.dumps(stamped(kind, content), indent=2, ensure_ascii=False, allow_nan=False)
    write_text(path, text + "\n")


def stamped(kind: str, content: Mapping[str, object]) -> dict[str, object]:
    return {"format": f"torch_mnlb.{kind}", "format_version": FORMAT_VERSION, **content}


def check_stamp(content: object, kind: str, source: object) -> Section:
    if not isinstance(content, dict) or content.get("format") != f"torch_mnlb.{kind}":
        raise ValueError(f"{source} is not a torch_mnlb {kind}")
    version = content.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{source} has no valid format version, got {version!r}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, newer than the {FORMAT_VERSION} "
            "that this release reads; upgrade torch-mnlb"
        )
    return content


def write_archive(path: PathLike, kind: str, content: Mapping[str, object]) -> None:
    with atomic(path) as temporary:
        try:
            torch.save(stamped(kind, content), temporary)
        except RuntimeError as error:
            with temporary.open("ab") as stream:  # Torch hides the cause; a plain write shows it.
                stream.write(bytes(2**20))
            raise OSError(f"could not write {path}: {error}") from error


def archive_bytes(kind: str, content: Mapping[str, object]) -> bytes:
    """The file that `write_archive` would write."""
    torch.save(stamped(kind, content), stream := io.BytesIO())
    return stream.getvalue()


def read_archive(path: PathLike, kind: str) -> Section:
    with Path(path).expanduser().open("rb") as stream:
        return archive_in(stream, kind, path)


def archive_in(stream: IO[bytes], kind: str, source: object) -> Section:
    try:
        # torch.load does not verify the checksums that torch.save writes.
        if zipfile.ZipFile(stream).testzip() is not None:
            raise zipfile.BadZipFile
        stream.seek(0)
        content = torch.load(stream, map_location="cpu", weights_only=True)
    except Exception as error:
        raise ValueError(f"{source} is truncated, damaged or not a torch_mnlb {kind}") from error
    return check_stamp(content, kind, source)
