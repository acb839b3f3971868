"""The docs' figures of the paper's study. Usage: study_figures.py SWEEP_FOLDER"""

import sys
from pathlib import Path

from common import FIGURES

from torch_mnlb.tracking.panels import regret_panels
from torch_mnlb.tracking.plots import save
from torch_mnlb.tracking.report import picked, read_jobs

PAPER = {
    "ofu_mnl_plus_plus": "OFU-MNL++ (tuned)",
    "ofu_m2nl": "OFU-M²NL",
    "ofu_mnl_plus_authors": "OFU-MNL+",
    "ucb_mnl_authors": "UCB-MNL",
    "ts_mnl_authors": "TS-MNL",
}
CONSTANTS = {
    "ofu_mnl_plus": "OFU-MNL+ by its formulas",
    "ofu_mnl_plus_authors": "OFU-MNL+ as its authors ran it",
    "ofu_mnl_plus_tuned": "OFU-MNL+ tuned",
    "ofu_m2nl": "OFU-M²NL by its formulas",
}
GUARD = {"certified_ucb": "CertifiedUCB", "guarded": "Guarded Thompson", "thompson": "Thompson"}


def title(settings):
    return f"d = {settings['dim']}, B = {settings['norm_bound']}"


def draw(name, jobs, labels, scale):
    titled = [job._replace(setting=title(job.summary["env_settings"])) for job in jobs]
    figure = regret_panels(picked(titled, list(labels), labels), "sd", scale)
    save(figure, FIGURES / f"{name}.png")


if __name__ == "__main__":
    study = read_jobs(Path(sys.argv[1]))[0]
    two = [job for job in study if job.setting.endswith(("=5 norm_bound=10", "=10 norm_bound=5"))]
    draw("paper", study, PAPER, "log")
    draw("constants", two, CONSTANTS, "log")
    draw("guard", two, GUARD, "log")
