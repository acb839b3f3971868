"""Writes that a kill or a full disk cannot leave half done.

Files are made in a hidden folder beside their target, the stage, which its writer keeps locked.
A stage that nobody has locked was left by a kill, and the next write clears it.
"""

import os
import shutil
import sys
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]
_PREFIX = ".torch_mnlb-"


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
def together(folder: Path, replacing: Sequence[str] = ()) -> Iterator[Path]:
    """Yield a folder whose files all appear in `folder` at once, when the block has succeeded.

    At that moment the files named in `replacing` go, unless they were written anew.
    """
    with _stage(folder, folder) as stage:
        (new := stage / "new").mkdir()
        yield new
        names = {*replacing, *(path.name for path in new.iterdir())}
        try:
            _switch(folder, stage, names)
        except OSError:  # no links on this file system, so a kill can still mix them
            _settle(folder, stage)
            _one_by_one(new, folder, names)


def _switch(folder: Path, stage: Path, names: set[str]) -> None:
    """Make each name a link to its old file by way of `shown`, then turn `shown` to the new."""

    def link(place: Path, target: Path) -> None:
        (stage / "link").symlink_to(target)
        os.replace(stage / "link", place)

    (stage / "old").mkdir()
    link(stage / "shown", Path("old"))
    for name in names:
        if (folder / name).exists():
            os.link((folder / name).resolve(), stage / "old" / name)
        link(folder / name, Path(stage.name, "shown", name))
    link(stage / "shown", Path("new"))


def _one_by_one(new: Path, folder: Path, names: set[str]) -> None:
    try:
        for name in names:
            _move_or_remove(new / name, folder / name)
    finally:  # after Ctrl-C, half of them would be worse than all
        for path in list(new.iterdir()):
            os.replace(path, folder / path.name)


def _settle(folder: Path, stage: Path) -> None:
    """Turn the links into `stage` back into plain files, with the content that they show."""
    for path in folder.iterdir() if (stage / "shown").exists() else ():
        if path.is_symlink() and path.readlink().parts[0] == stage.name:
            _move_or_remove(stage / "shown" / path.name, path)


def _move_or_remove(source: Path, target: Path) -> None:
    if source.exists():
        os.replace(source, target)
    else:
        target.unlink(missing_ok=True)


@contextmanager
def _stage(folder: Path, target: Path) -> Iterator[Path]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for other in folder.glob(f"{_PREFIX}*"):
            with suppress(OSError), _locked(other) as abandoned:
                if abandoned:
                    _clear(folder, other)
        with ExitStack() as stack:
            stage = None
            while stage is None or not stage.exists():  # until it is locked, others may clear it
                (stage := folder / f"{_PREFIX}{uuid.uuid4().hex[:12]}").mkdir()
                stack.enter_context(_locked(stage, wait=True))
            stack.callback(_clear, folder, stage)
            yield stage
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(target)) from error


def _clear(folder: Path, stage: Path) -> None:
    _settle(folder, stage)
    shutil.rmtree(stage, ignore_errors=True)


@contextmanager
def _locked(stage: Path, wait: bool = False) -> Iterator[bool]:
    """Whether this process holds the lock, which ends with it. Never, where there are no locks."""
    with ExitStack() as stack:
        held = False
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                stack.callback(os.close, handle := os.open(stage, os.O_RDONLY))
                fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
                held = True
        yield held
