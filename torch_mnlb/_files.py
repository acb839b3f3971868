"""Atomic writes, and versioned archives that open without running pickled code."""

import json
import os
import tempfile
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

FORMAT_VERSION = 2
PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` once the block has succeeded."""
    target = Path(path).expanduser()
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{uuid.uuid4().hex[:12]}.{target.name}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def together(folder: Path) -> Iterator[Path]:
    """Yield a folder whose files all move into `folder` once the block has succeeded."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".", dir=folder) as name:
        yield (staged := Path(name))
        interruption = None
        while paths := list(staged.iterdir()):
            try:
                for path in paths:
                    os.replace(path, folder / path.name)
            except KeyboardInterrupt:  # half of them would be worse than all or none
                interruption = KeyboardInterrupt(f"after all files were written to {folder}")
        if interruption is not None:
            raise interruption


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    text = json.dumps(stamped(kind, content), indent=2, ensure_ascii=False, allow_nan=False)
    write_text(path, text + "\n")


def stamped(kind: str, content: dict[str, Any]) -> dict[str, Any]:
    return {"format": f"torch_mnlb.{kind}", "format_version": FORMAT_VERSION, **content}


def check_stamp(content: Any, kind: str, source: object) -> dict[str, Any]:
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


def write_archive(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    with atomic(path) as temporary:
        try:
            torch.save(stamped(kind, content), temporary)
        except RuntimeError as error:  # how torch reports a full disk
            raise OSError(f"could not write {path}: {error}") from error


def read_archive(path: PathLike, kind: str) -> dict[str, Any]:
    with Path(path).expanduser().open("rb") as stream:
        try:
            # torch.load does not verify the checksums that torch.save writes.
            if zipfile.ZipFile(stream).testzip() is not None:
                raise zipfile.BadZipFile
            stream.seek(0)
            content = torch.load(stream, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError(f"{path} is truncated, damaged or not a torch_mnlb {kind}") from error
    return check_stamp(content, kind, path)
