"""Kills and full disks."""

import os
import resource
import signal
from contextlib import contextmanager
from itertools import count

import pytest

from torch_mnlb import agents
from torch_mnlb._staging import atomic, together

OLD, NEW = {"a": "old", "z": "old", "gone": "old"}, {"a": "new", "z": "new", "added": "new"}


def write(folder, files):
    with together(folder, "me", "a", outdated=["gone"]) as staged:
        for name, text in files.items():
            (staged / name).write_text(text)


def visible(folder):
    return {p.name: p.read_text() for p in folder.iterdir() if p.name[0] != "."}


def killed(work, step):
    """Whether a child that does `work` was killed, before the rename with this number."""
    if not (child := os.fork()):
        steps, replace = count(), os.replace
        os.replace = lambda *paths: (next(steps) == step and os._exit(9)) or replace(*paths)
        try:
            work()
        finally:
            os._exit(0)
    return os.waitpid(child, 0)[1] != 0


@pytest.mark.filterwarnings("ignore:.*fork")
def test_after_a_kill_at_any_step_a_summary_means_a_whole_result(tmp_path):
    for step in range(len(NEW) + 2):
        write(folder := tmp_path / str(step), OLD)
        assert killed(lambda folder=folder: write(folder, NEW), step) == (step <= len(NEW))
        assert "a" not in visible(folder) or visible(folder) in (OLD, NEW)
        write(folder, NEW)
        assert visible(folder) == NEW


@pytest.mark.parametrize("writer", ["me", "another"])
def test_only_a_writers_own_unchanged_files_are_replaced(tmp_path, writer):
    with together(tmp_path, writer, "a") as staged:
        (staged / "z").write_text("first")
    if writer == "me":
        (tmp_path / "z").write_text("edited")
    before = visible(tmp_path)
    with pytest.raises(FileExistsError, match="z exists"):
        write(tmp_path, NEW)
    assert visible(tmp_path) == before


def test_a_users_file_with_an_outdated_name_stays(tmp_path):
    (tmp_path / "gone").write_text("mine")
    write(tmp_path, NEW)
    assert visible(tmp_path) == NEW | {"gone": "mine"}


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_save_clears_what_a_kill_left_and_not_what_is_being_written(tmp_path):
    agent = agents.Greedy(2, 2)
    assert killed(lambda: agent.save(tmp_path / "first.pt"), 0)
    (abandoned,) = tmp_path.iterdir()
    os.utime(abandoned, (0, 0))
    with atomic(tmp_path / "slow") as temporary:
        temporary.write_text("half")
        agent.save(tmp_path / "second.pt")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["second.pt", "slow"]


def test_a_failure_leaves_the_earlier_result(tmp_path):
    write(tmp_path, OLD)
    with pytest.raises(TypeError):
        write(tmp_path, NEW | {"z": None})
    assert (visible(tmp_path), len(list(tmp_path.iterdir()))) == (OLD, 4)


@contextmanager
def room_for(size):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_save_with_no_room_names_the_cause_and_the_path(tmp_path):
    agent = agents.Greedy(200, 2)
    with (
        pytest.raises(OSError, match=r"File too large: '.*/agent\.pt'") as caught,
        room_for(10_000),
    ):
        agent.save(tmp_path / "agent.pt")
    assert (caught.value.filename, list(tmp_path.iterdir())) == (str(tmp_path / "agent.pt"), [])
