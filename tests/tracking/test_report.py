import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from tests.support import read_json
from torch_mnlb import agents
from torch_mnlb.kernels import switch
from torch_mnlb.simulation import Simulation
from torch_mnlb.simulation.environments.synthetic import Paper
from torch_mnlb.tracking.report import read_jobs


def test_paired_differences_in_three_formats_and_true_type_fonts(cli):
    cli("-m", "agent=greedy,no_learning", "horizon=50", "runs=6", "logger=none", "output_dir=sweep")
    keys = "baseline=no_learning", "labels={greedy:50% & greedy}", "format=pdf", "output_dir=out"
    cli("report", "results=sweep", *keys)
    regrets = [read_json(f"sweep/{job}/summary.json")["regrets"] for job in (0, 1)]
    row = pd.read_csv("out/report.csv").iloc[0]
    assert (row.agent, row.regret) == ("50% & greedy", pytest.approx(np.mean(regrets[0])))
    assert row.difference / row.difference_se == pytest.approx(scipy.stats.ttest_rel(*regrets)[0])
    latex = Path("out/report.tex").read_text()
    assert r"paper & 50\% \& greedy &" in latex
    assert rf"& ${row.difference:+.2f} \pm {row.difference_se:.2f}$ &" in latex
    digits, power = re.search(r"\$([\d.]+) \\times 10\^\{(-[1-9])\}\$", latex).groups()
    assert float(digits) * 10 ** int(power) == pytest.approx(row.final_slope, rel=0.005)
    figure = Path("out/regret_by_setting.pdf").read_bytes()
    assert (b"/FontFile2" in figure, b"/Type3" in figure) == (True, False)
    with pytest.raises(SystemExit, match="no agent 'oracle'"):
        cli("report", "results=sweep", "baseline=oracle")


def test_jobs_that_differ_only_in_their_seed_are_pooled(cli):
    keys = "horizon=25", "runs=3", "logger=none"
    cli("-m", "agent=greedy", "seed=1,2,3", *keys, "output_dir=sweep/ours")
    cli("-m", "agent=no_learning", "seed=3,2", *keys, "output_dir=sweep/theirs")
    cli("report", "results=sweep", "baseline=no_learning", "output_dir=out")
    ours = [r for job in "012" for r in read_json(f"sweep/ours/{job}/summary.json")["regrets"]]
    theirs = [r for job in "10" for r in read_json(f"sweep/theirs/{job}/summary.json")["regrets"]]
    (_, row), _ = pd.read_csv("out/report.csv").iterrows()
    assert (row.setting, row.regret) == ("paper", pytest.approx(np.mean(ours)))
    assert row.regret_se == pytest.approx(scipy.stats.sem(ours))
    paired = scipy.stats.ttest_rel(ours[3:], theirs)
    assert row.difference / row.difference_se == pytest.approx(paired[0])
    job = read_jobs(Path("sweep"))[0][0]
    assert job.metrics["regret_std"][-1] == pytest.approx(np.std(ours, ddof=1))


def test_the_time_of_a_round_leaves_out_compiling(monkeypatch):
    now = [0.0]

    class Slow(agents.Greedy):
        def learn(self, answers):
            now[0] += 1
            with switch.compiling():
                now[0] += 100

    monkeypatch.setattr(switch, "time", type("Clock", (), {"perf_counter": lambda: now[0]}))
    played = Simulation(Slow(5, 5, batch_shape=(1,)), Paper(runs=1, seed=0), 3).run()
    assert played.summary()["seconds_per_round"] == pytest.approx(1)
