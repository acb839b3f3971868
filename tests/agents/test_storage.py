import os

import numpy as np
import pytest
import torch

import torch_mnlb
from tests.support import assert_same_state
from torch_mnlb import agents


@pytest.fixture
def saved(tmp_path):
    agents.OnlineUCB(np.int64(30), 2, np.float32(1)).save(tmp_path / "agent.pt")
    return tmp_path / "agent.pt"


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_damaged_foreign_and_newer_files_are_named(saved):
    whole, content = saved.read_bytes(), torch.load(saved, weights_only=True)
    inside = whole.index(content["state"]["estimator.hessian"].numpy().tobytes())
    for damaged in (b"", whole[:-100], whole[:inside] + b"\1" + whole[inside + 1 :]):
        saved.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, damaged or not"):
            torch_mnlb.load(saved)
    for other, message in [
        ({"weight": torch.ones(1)}, "not a torch_mnlb agent"),
        (content | {"format_version": 99}, "format version 99, newer"),
        (content | {"state": {}}, "not a whole agent"),
        (content | {"metadata": Trap(saved.with_name("ran"))}, "not a torch_mnlb agent"),
    ]:
        torch.save(other, saved)
        with pytest.raises(ValueError, match=message):
            torch_mnlb.load(saved)
    assert not saved.with_name("ran").exists()


def test_a_failed_write_leaves_the_last_file(saved, monkeypatch):
    before = torch_mnlb.load(saved)

    def fill_the_disk(content, path):
        path.write_bytes(b"half")
        raise RuntimeError("no space")

    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        agents.Greedy(2, 2).save(saved)
    assert list(saved.parent.iterdir()) == [saved]
    assert_same_state(before, torch_mnlb.load(saved))


def test_what_could_not_be_loaded_is_not_saved(saved):
    agent = agents.Greedy(2, 2)
    agent.metadata["owner"] = object()
    with pytest.raises(TypeError, match="plain values"):
        agent.save(saved)
