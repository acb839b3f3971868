"""Running a simulation so that Ctrl-C or a kill loses little."""

import signal
import time
from collections.abc import Generator
from pathlib import Path
from typing import cast

from torch_mnlb._files import Section, read_archive, write_archive
from torch_mnlb._host import deferred, warn
from torch_mnlb.simulation.loop import Simulation, SimulationState


class Checkpoints:
    """Saves a simulation to `path` every `seconds`. `settings` tell it from other simulations."""

    def __init__(self, path: Path, seconds: float, settings: dict[str, object]) -> None:
        self.path, self.seconds, self.settings = path, seconds, settings

    def restore(self, simulation: Simulation) -> None:
        content = read_archive(self.path, "checkpoint")
        self.check(cast(Section, content["settings"]), self.path)
        simulation.load_state_dict(cast(SimulationState, content["simulation"]))

    def check(self, stored: dict[str, object], source: Path) -> None:
        # Only the stored keys count, so that a key which a later release adds is no obstacle.
        for key, value in stored.items():
            if (now := self.settings.get(key)) != value:
                raise ValueError(f"{source} was written with {key}={value}, not {now}")

    def blocks(self, simulation: Simulation) -> Generator[None, None, None]:
        """Advance to the horizon, yielding after each block of rounds."""
        saved = time.monotonic()
        while simulation.round < simulation.horizon:
            # Ctrl-C has to wait, since the state is whole only between blocks.
            with deferred(signal.SIGINT) as interrupted:
                simulation.advance()
                yield
                if interrupted or time.monotonic() - saved >= self.seconds:
                    self._save(simulation)
                    saved = time.monotonic()
            if interrupted:
                raise KeyboardInterrupt(
                    f"at round {simulation.round}, saved in {self.path}; to go on, repeat the "
                    "command with resume=true and the same output_dir"
                )

    def _save(self, simulation: Simulation) -> None:
        content = {"settings": self.settings, "simulation": simulation.state_dict()}
        try:
            write_archive(self.path, "checkpoint", content)
        except OSError as error:
            warn(f"no new checkpoint, the last one stands: {error}")
