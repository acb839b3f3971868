"""Helpers that several test files use."""

import inspect
import json
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch

from torch_mnlb.functional import mnl_probabilities

ROOT = Path(__file__).resolve().parent.parent
COMMAND = str(Path(sys.executable).with_name("torch-mnlb"))
CAMERA_FEATURES = [
    "canon",
    "sony",
    "nikon",
    "panasonic",
    "pixels",
    "zoom",
    "video",
    "swivel",
    "wifi",
    "price",
]
CAMERA_KEYS = [
    "data.round=[respondent,task]",
    "data.choice=choice",
    f"data.features=[{','.join(CAMERA_FEATURES)}]",
]


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def ball(*shape):
    """Vectors of norm between 0.3 and 1."""
    return torch.nn.functional.normalize(randn(*shape), dim=-1) * (0.3 + 0.7 * rand(*shape[:-1], 1))


def with_seed(kind, *arguments, **keywords):
    """An agent of this class, with a seed if it takes one."""
    given = {"seed": 0} if "seed" in inspect.signature(kind).parameters else {}
    return kind(*arguments, **given | keywords)


def sample_slots(utilities, mask=None):
    """The slot that an MNL customer picks, or -1."""
    slot = torch.distributions.Categorical(mnl_probabilities(utilities, mask)).sample()
    return slot.masked_fill(slot == utilities.shape[-1], -1)


def answer(offer, utilities):
    """The choice of a customer with these utilities for all candidates."""
    shown = utilities.gather(-1, offer.items.clamp_min(0))
    slot = sample_slots(shown, offer.items >= 0).unsqueeze(-1)
    return torch.where(slot < 0, -1, offer.items.gather(-1, slot.clamp_min(0))).squeeze(-1)


def snapshot(module):
    return {name: value.clone() for name, value in module.state_dict().items()}


def assert_same_state(first, second):
    first, second = (s if isinstance(s, dict) else s.state_dict() for s in (first, second))
    torch.testing.assert_close(dict(first), dict(second), rtol=0, atol=0)


@contextmanager
def refused(module, match):
    """The block raises a clear error, and leaves the module as it was."""
    before = snapshot(module)
    with pytest.raises((ValueError, TypeError), match=match):
        yield
    assert_same_state(before, module)


def read_json(path):
    return json.loads(Path(path).read_text())


def called(kernel):
    """A kernel that only other kernels call, as a function for Python."""
    from torch_mnlb.kernels.jit import Entry

    return type("Kernels", (), {"entry": Entry(kernel)})().entry


def shell(*arguments, **options):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wandb_records(folder):
    """What the one offline W&B run in `folder` logged."""
    (path,) = Path(folder).glob("wandb/offline-run-*/*.wandb")
    from wandb.util import get_core_path

    # What `wandb leet inspect` calls, after seconds of imports.
    inspect = get_core_path(), "leet", "inspect", "--no-observability", "--json"
    return [
        json.loads(line)
        for line in shell(*inspect, "--run-file", path, path.parents[1]).splitlines()
    ]
