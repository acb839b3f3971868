"""Writes that a kill or a full disk cannot leave half done: made aside, and then renamed."""

import os
import shutil
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]

_PREFIX = ".torch_mnlb-"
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
def together(folder: Path, summary: str, outdated: Sequence[str] = ()) -> Iterator[Path]:
    """Yield a temporary folder whose files move to `folder` once the block has succeeded.

    The old `summary` and any `outdated` files go first, and the new summary arrives last. So a
    folder that has a summary holds one whole result.
    """
    with _stage(folder, folder) as stage:
        yield stage
        for name in summary, *outdated:
            (folder / name).unlink(missing_ok=True)
        for path in sorted(stage.iterdir(), key=lambda path: path.name == summary):
            os.replace(path, folder / path.name)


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
