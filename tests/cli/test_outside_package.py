"""The guide's package, in processes that know it only from the command line."""

import os
import re
import subprocess
from pathlib import Path

from tests.support import COMMAND, ROOT, read_json, shell


def test_it_sweeps_saves_and_warm_starts(cli):
    guide = (ROOT / "docs/extending.md").read_text()
    for name, content in re.findall(r"^# (my_bandits/\S+)\n(.*?)^```", guide, re.M | re.S):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(content)
    on_path = {"env": os.environ | {"PYTHONPATH": ".", "TORCH_MNLB_KERNELS": "0"}}
    command = COMMAND, "--config-dir", "my_bandits/conf", "env=cheaper", "horizon=50", "logger=none"
    shell(
        *command, "agent=flat_bonus", "agent.bonus=0,2", "runs=1", "output_dir=s", "-m", **on_path
    )
    exact, bold = (read_json(f"s/{job}/summary.json")["regret_mean"] for job in "01")
    assert exact != bold
    warm = COMMAND, "warm_start=s/0/agent.pt", "runs=1", "horizon=5", "logger=none", "env.dim=1"
    refused = subprocess.run(warm, capture_output=True, text=True, **on_path)
    assert "'imports=[my_package]'" in refused.stderr
    shell(*warm, "env.capacity=3", "imports=[my_bandits]", "output_dir=warm", **on_path)
    assert read_json("warm/summary.json")["agent"] == "warm FlatBonus"
