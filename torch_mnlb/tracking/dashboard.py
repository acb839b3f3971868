"""The W&B workspace for comparing runs."""

from typing import TYPE_CHECKING

from torch_mnlb._host import require
from torch_mnlb.simulation.loop import REVENUES
from torch_mnlb.tracking.live_report import PANELS

if TYPE_CHECKING:
    from wandb_workspaces.workspaces import Workspace

_SECTIONS = {
    "Earnings": {
        "Cumulative regret": ["regret"],
        "Revenue a round, and the optimum": list(REVENUES),
        "Reward variance": ["reward_variance"],
    },
    "Learning": {
        "Estimation error": ["estimation_error"],
        "Intercept": ["intercept"],
        "Trust in the existing model's scores": ["score_weight"],
        "Share of runs that are forgetting": ["forgetting_share"],
        "Confidence radius": ["confidence_radius"],
        "Share of warm-up rounds": ["warm_up_share"],
        "Share of certified sets rejected": ["rejected"],
        "Loss after the last refit": ["refit_loss"],
        "Steps taken back": ["rollbacks"],
    },
    "Guard": {
        "Regret, and its certified bound": ["regret", "regret_bound"],
        "Share of rounds overruled": ["overruled_share"],
    },
    "Cost": {"Seconds a round": ["seconds_per_round"]},
}


def workspace(entity: str, project: str) -> "Workspace":
    """The dashboard, built offline. Its `save()` publishes it."""
    spaces = require("wandb_workspaces.workspaces", "dashboard")
    panels = require("wandb_workspaces.reports.v2", "dashboard")
    sections = []
    for name, plots in _SECTIONS.items():
        lines = [panels.LinePlot(title=title, x="round", y=y) for title, y in plots.items()]
        if name == "Learning":
            moved = {"title": "How far each tensor has moved", "metric_regex": "moved/.*"}
            lines.append(panels.LinePlot(x="round", **moved))
        sections.append(spaces.Section(name=name, is_open=True, panels=lines))
    watched = {title: list(names) for title, names in PANELS.items()}
    watched["1 while purchases have stopped"] = ["purchases_stopped"]
    lines = [panels.LinePlot(title=title, x="_timestamp", y=y) for title, y in watched.items()]
    lines.append(panels.LinePlot(title="Gain in each test", x="_timestamp", metric_regex="test_.*"))
    lines.append(panels.LinePlot(title="Weights", x="_timestamp", metric_regex="weight/.*"))
    sections.append(spaces.Section(name="Live", is_open=True, panels=lines))
    return spaces.Workspace(entity=entity, project=project, name="torch-mnlb", sections=sections)
