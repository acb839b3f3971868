import os
import random
import signal
import sys
import warnings
from pathlib import Path

import pytest
import torch
import yaml

from tests.support import ROOT

os.environ |= {
    "WANDB_MODE": "offline",
    "WANDB_ERROR_REPORTING": "false",
    # Models are downloaded once, and not again into each run's private cache.
    "HF_HOME": os.environ.get("HF_HOME", str(Path("~/.cache/huggingface").expanduser())),
    "OMP_NUM_THREADS": "1",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}
torch.set_num_threads(1)
# A forked child that hangs would hold the worker's pipes open, and so the whole suite.
os.register_at_fork(after_in_child=lambda: signal.alarm(120))
# Hydra parses its files anew for each command, and in C that is ten times as fast.
yaml.SafeLoader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


@pytest.fixture(autouse=True)
def seeded(monkeypatch):
    torch.manual_seed(0)
    monkeypatch.setattr("secrets.randbits", random.Random(0).getrandbits)  # for unseeded agents


@pytest.fixture(scope="session", autouse=True)
def private_folders(tmp_path_factory):
    for name in ("XDG_CACHE_HOME", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
        os.environ[name] = str(tmp_path_factory.mktemp(name.lower()))


def existing(path, what):
    if not Path(path).exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no {what} at {path}")
    return Path(path)


@pytest.fixture(scope="session")
def real_data():
    """A folder with camera.csv, modecanada.csv and movielens/; see docs/data.md."""
    default = ROOT.parent / "shared" / "data"
    return existing(os.environ.get("TORCH_MNLB_DATA", default), "real data (TORCH_MNLB_DATA)")


@pytest.fixture(scope="session")
def fashion_data():
    default = "/usr/share/datasets/fashion-mnist"
    return existing(os.environ.get("TORCH_MNLB_FASHION", default), "Fashion-MNIST")


@pytest.fixture(scope="session")
def text_model():
    return "sentence-transformers/all-MiniLM-L6-v2"


@pytest.fixture
def cli(monkeypatch, tmp_path):
    """Runs `torch-mnlb` in this process, from an empty folder."""
    from hydra._internal.hydra import Hydra

    from torch_mnlb.cli.main import main

    def mode(hydra, config_name, overrides, composed=Hydra.get_mode):
        """Hydra composes each config twice, once only to see if an experiment asks for a sweep."""
        may_sweep = any("experiment" in part or "hydra" in part for part in overrides)
        return composed(hydra, config_name, overrides) if may_sweep else None

    monkeypatch.setattr(Hydra, "get_mode", mode)
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["torch-mnlb", *map(str, arguments)])
        monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
        with warnings.catch_warnings():
            main()

    return run
