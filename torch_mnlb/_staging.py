"""Writes that a kill or a full disk cannot leave half done: made aside, and then renamed."""

import hashlib
import json
import os
import shutil
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]

_PREFIX = ".torch_mnlb-"
_RECORD = ".written.json"
_ABANDONED_AFTER = 86_400  # In seconds. No write takes that long.


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` once the block has succeeded."""
    target = Path(path).expanduser()
    with _stage(target.parent, target) as stage:
        yield (temporary := stage / target.name)
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(temporary, target)


@contextmanager
def together(
    folder: Path, writer: str, summary: str, outdated: Sequence[str] = ()
) -> Iterator[Path]:
    """Yield a temporary folder whose files move to `folder` once the block has succeeded.

    They replace only what the same `writer` wrote. The old `summary` and any `outdated` files go
    first, and the new summary arrives last. So a folder that has a summary holds one whole result.
    """
    with _stage(folder, folder) as stage:
        yield stage
        new = {path.name: _digest(path) for path in stage.iterdir()}
        foreign = foreign_files(folder, writer, summary, [*new, *outdated])
        refuse_to_replace(
            [name for name in foreign if name in new and _digest(folder / name) != new[name]],
            folder,
            writer,
        )
        # The old digests stay on record, since a kill may leave the old files in place.
        record = _record_in(folder)
        for name, digest in new.items():
            old = [_digest(folder / name)] if (folder / name).exists() else []
            record.setdefault(writer, {})[name] = sorted({digest, *old})
        with atomic(folder / _RECORD) as temporary:
            temporary.write_text(json.dumps(record), encoding="utf-8")
        for name in {summary, *outdated} - {*foreign}:
            (folder / name).unlink(missing_ok=True)
        for name in sorted(new, key=lambda name: name == summary):
            os.replace(stage / name, folder / name)


def foreign_files(folder: Path, writer: str, summary: str, names: Sequence[str]) -> list[str]:
    """Those of `names` that exist, and are not as `writer` left them."""
    record, present = _record_in(folder), [name for name in names if (folder / name).exists()]
    with suppress(OSError):  # Earlier releases kept no record, but did stamp their summaries.
        if not record and b'"format": "torch_mnlb.' in (folder / summary).read_bytes():
            return []
    own = record.get(writer, {})
    return [name for name in present if _digest(folder / name) not in own.get(name, ())]


def refuse_to_replace(names: Sequence[str], folder: Path, writer: str) -> None:
    if names:
        raise FileExistsError(
            f"{folder / names[0]} exists, and `{writer}` did not write it as it is; move it away, "
            "or set another output_dir"
        )


def _record_in(folder: Path) -> dict[str, dict[str, list[str]]]:
    """By writer and file name, the digests of what was written."""
    with suppress(FileNotFoundError, ValueError):
        return json.loads((folder / _RECORD).read_bytes())
    return {}


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@contextmanager
def _stage(folder: Path, target: Path) -> Iterator[Path]:
    """A hidden folder in `folder`. Errors name the `target`, which is the path the user knows."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for other in folder.glob(f"{_PREFIX}*"):
            with suppress(OSError):
                if other.stat().st_mtime < time.time() - _ABANDONED_AFTER:
                    shutil.rmtree(other)
        with tempfile.TemporaryDirectory(prefix=_PREFIX, dir=folder) as stage:
            yield Path(stage)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(target)) from error
