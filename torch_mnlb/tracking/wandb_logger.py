"""One W&B run for one job. No failure in here may cost the job."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from torch_mnlb import _checks as checks
from torch_mnlb._files import Section
from torch_mnlb._host import warn

if TYPE_CHECKING:
    import wandb

_SETTINGS: Section = {"silent": True, "console": "off", "init_timeout": 30, "finish_timeout": 30}
_PRIVATE: Section = dict.fromkeys(
    ("disable_git", "disable_code", "x_disable_meta", "x_disable_stats"), True
)
_PRIVATE |= {
    "x_disable_machine_info": True,
    "x_save_requirements": False,
    "host": "",
    "program": "torch-mnlb",
}


def project_name(given: str | None) -> str:
    return given or os.environ.get("WANDB_PROJECT") or "torch-mnlb"


def logged_in() -> bool:
    """Whether W&B has a key. It never asks for one."""
    import wandb

    return bool(wandb.login(prompt=False, verify=False))


class WandbLogger:
    """Logs every `every` rounds, since one call takes about as long as a round.

    Args:
        mode: "auto" follows `WANDB_MODE`, or else is online only if you are logged in.
    """

    def __init__(
        self,
        project: str | None = None,
        entity: str | None = None,
        group: str | None = None,
        mode: str = "auto",
        every: int = 25,
    ) -> None:
        checks.one_of("logger.mode", mode, ("auto", "online", "offline", "disabled"))
        self.project = project_name(project)
        self.entity = entity
        self.group = group or os.environ.get("WANDB_RUN_GROUP")
        self.mode = os.environ.get("WANDB_MODE", "auto") if mode == "auto" else mode
        self.every = checks.integer("logger.every", every)
        self.run: wandb.Run | None = None
        self.is_private = False  # Whether to leave out the host, its paths and its git details.

    def start(
        self, folder: Path, name: str, config: Mapping[str, object], sweep: str | None
    ) -> None:
        if self.mode == "disabled":
            return
        with self._guard():
            import wandb

            def begin(mode: Literal["online", "offline"]) -> "wandb.Run":
                return wandb.init(
                    project=self.project,
                    entity=self.entity,
                    group=self.group or sweep,
                    name=name,
                    config=dict(config),
                    dir=folder,
                    mode=mode,
                    # Jobs of a sweep share a process, and would otherwise share a run.
                    reinit="create_new",
                    settings=_SETTINGS | (_PRIVATE if self.is_private else {}),
                )

            if self.mode in ("auto", "online"):
                try:
                    if logged_in():
                        self.run = begin("online")
                    elif self.mode == "online":
                        raise PermissionError("not logged in; run `wandb login`")
                except Exception as error:
                    warn(f"W&B logs offline instead: {error}")
            self.run = self.run or begin("offline")

    def log(self, step: int, figures: Mapping[str, float]) -> None:
        if self.run is not None:
            with self._guard():
                known = {name: value for name, value in figures.items() if not math.isnan(value)}
                self.run.log(known | {"round": step}, step=step)

    def finish(self, summary: Mapping[str, object] | None) -> None:
        """Close the run; without a summary, as failed."""
        if self.run is not None:
            with self._guard():
                self.run.summary.update(dict(summary or {}))
                self.run.finish(exit_code=int(summary is None))
            self.run = None

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.run = None
            warn(f"W&B failed, and the run goes on without it: {error}")
