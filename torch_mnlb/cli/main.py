"""`torch-mnlb`: picks a command, hands its overrides to Hydra, and turns failures into one line."""

import atexit
import gc
import importlib
import io
import os
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from torch_mnlb import __version__
from torch_mnlb._staging import foreign_files, together
from torch_mnlb.cli.help import command_help
from torch_mnlb.cli.locations import config_dir

if TYPE_CHECKING:
    from omegaconf import DictConfig

_COMMANDS = {
    "simulate": "play an agent against an environment (the default)",
    "fit": "fit a choice log, and save an agent that starts from it",
    "evaluate": "estimate from a log whether a saved agent would earn more",
    "recommend": "write a saved agent's offers for a catalogue",
    "learn": "keep a live recommender learning, and log how it does",
    "configure": "change a live recommender's settings or items, or begin a test",
    "report": "turn a sweep's folder, or a live recommender's store, into a table and figures",
    "sample": "write an invented shop's logs and catalogue, to try the others on",
    "dashboard": "publish the W&B dashboard",
}
_HELP = """\
usage: torch-mnlb [command] [key=value ...] [--multirun] [--config-dir DIR]

Assortment bandits under the multinomial logit model.

commands:
{commands}

examples:
  torch-mnlb agent=thompson env=fixed_catalogue horizon=1000
  torch-mnlb experiment=quick output_dir=sweep && torch-mnlb report results=sweep
  torch-mnlb fit data.path=log.csv data.round=visit data.choice=bought 'data.features=[price,size]'
  torch-mnlb recommend checkpoint=agent.pt data.path=catalogue.csv data.reward=price capacity=4

`torch-mnlb COMMAND --help` explains a command's keys.
For tab completion in bash: eval "$(torch-mnlb -sc install=bash)"
Set HYDRA_FULL_ERROR=1 for tracebacks."""


def main() -> None:
    if sys.argv[1:] in (["--help"], ["-h"], ["help"]):
        print(_HELP.format(commands="\n".join(f"  {k:<11}{v}" for k, v in _COMMANDS.items())))
        return
    if sys.argv[1:] == ["--version"]:
        print(__version__)
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # The terminal may lack some letters.
    # The libraries' objects never die, and scanning them during imports and at exit costs a second.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    verbose = os.environ.get("HYDRA_FULL_ERROR") == "1"
    # With this set, Hydra raises errors instead of printing them its own way.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        _hide_the_store()
        command = _take_command()
        if {"--help", "-h"} & set(sys.argv):
            print(command_help(command, _COMMANDS[command], config_dir()))
            sys.exit(0)
        import hydra

        from torch_mnlb.cli.arguments import as_overrides

        if "-sc" not in sys.argv and "--shell-completion" not in sys.argv:
            sys.argv[1:] = as_overrides(sys.argv[1:])

        @hydra.main(str(config_dir()), command, version_base="1.3")
        def job(config: "DictConfig") -> None:
            _job(command, config, verbose)

        job()
    except KeyboardInterrupt as interruption:
        print(f"interrupted {interruption}".strip(), file=sys.stderr)
        sys.exit(130)
    except Exception as error:
        _fail(error, verbose)


def describe(error: BaseException) -> str:
    """The cause on one line."""
    while type(error).__name__ == "InstantiationException" and error.__cause__ is not None:
        error = error.__cause__
    text = str(error).split("Config search path:")[0].split("    full_key:")[0]
    if "To append to your config use" in text:  # That advice adds a key which does nothing.
        text = text.split("To append to your config use")[0] + "There is no such key; see --help"
    if "hydra/launcher" in text:
        text += " Launchers are extras: pip install '.[joblib]' or pip install '.[submitit]'"
    expected = isinstance(error, ValueError | TypeError | OSError | ImportError)
    named = expected or type(error).__module__.startswith(("hydra", "omegaconf"))
    return " ".join((text if named else f"{type(error).__name__}: {text}").split())


def _fail(error: Exception, verbose: bool) -> NoReturn:
    raise error if verbose else SystemExit(f"error: {describe(error)}")


def _hide_the_store() -> None:
    """Its URL may hold a password, and Hydra and W&B both quote the command line."""
    for place, word in enumerate(sys.argv):
        key, _, value = word.lstrip("+-").partition("=")
        if key == "store" and "://" in value:
            os.environ["TORCH_MNLB_GIVEN_STORE"] = value.strip("'\"")
            sys.argv[place] = "store=${oc.env:TORCH_MNLB_GIVEN_STORE}"
        elif place:
            # A misspelt key may hold a password.
            sys.argv[place] = re.sub(r"(://[^/:]*:).*@", r"\1***@", word)


def _take_command() -> str:
    if any(word.startswith("query=") for word in sys.argv) and "COMP_LINE" in os.environ:
        return _command_to_complete()
    first = sys.argv[1] if len(sys.argv) > 1 else "-"
    if first in _COMMANDS:
        return sys.argv.pop(1)
    if first.isidentifier():
        raise ValueError(f"no command {first!r}; the commands are {', '.join(_COMMANDS)}")
    return "simulate"


def _command_to_complete() -> str:
    """The command on the line that a shell is completing. Hydra is given the line without it."""
    program, _, rest = os.environ["COMP_LINE"].lstrip().partition(" ")
    first, space, keys = rest.lstrip().partition(" ")
    if space and first in _COMMANDS:
        os.environ["COMP_LINE"] = f"{program} {keys}"
        return first
    if not space:
        print(*(name for name in _COMMANDS if name.startswith(first)))
    return "simulate"


def _job(command: str, config: "DictConfig", verbose: bool) -> None:
    """One job, which may run in a launcher's worker process."""
    from hydra.core.hydra_config import HydraConfig

    from torch_mnlb._files import write_text
    from torch_mnlb.cli.settings import in_sweep
    from torch_mnlb.cli.unused import drop_unknown, refuse_shadowed_configs

    folder = Path(HydraConfig.get().runtime.output_dir)
    warnings.showwarning = _show_warning
    try:
        if not foreign_files(folder, "a sweep", "error.txt", ["error.txt"]):
            (folder / "error.txt").unlink(missing_ok=True)
        refuse_shadowed_configs()
        drop_unknown(command, config)
        importlib.import_module(f"torch_mnlb.cli.{command}").run(config, folder)
    except Exception as error:
        if not in_sweep():
            if folder != Path.cwd() and not any(folder.iterdir()):
                folder.rmdir()
            _fail(error, verbose)  # Hydra would add a line to an error that it caught.
        # Hydra reports only the first failure of a sweep, after all jobs have run.
        with suppress(FileExistsError), together(folder, "a sweep", "error.txt") as staged:
            write_text(staged / "error.txt", describe(error) + "\n")
        raise ValueError(f"job {folder.name} failed: {describe(error)}") from error


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    from tqdm import tqdm

    tqdm.write(f"warning: {message}", sys.stderr)
