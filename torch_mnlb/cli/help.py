"""A command's help, made from its config files, whose comments explain the keys."""

import re
from pathlib import Path

_ENTRY = re.compile(r"( *)(\w+):(?: ([^#]*?))? *(?:# (.*))?")
_GROUPS = {"simulate": ("agent", "env", "encoder", "logger", "experiment")}
_FIT_GROUPS = """\
agent: adaptive, online_ucb, thompson, greedy, ofu_mnl_plus_plus
    by default adaptive with item effects, a score or a position, and else online_ucb
encoder: taste
    lets data.context shift the coefficients; its keys are encoder.hidden, .penalty and .seed"""
_DATA_FILES = dict.fromkeys(("fit", "evaluate"), ("file", "log"))
_DATA_FILES["recommend"] = "file", "catalogue"
# Keys that a command accepts, as `fit` does, but that the saved agent has settled.
FIXED_WHEN_FOLDING = ("reference", "outside_option", "intercept", "item_effects", "context")
FIXED_BY_THE_AGENT = (
    *FIXED_WHEN_FOLDING,
    *("categorical", "text", "text_dim", "text_prefix", "image", "image_dim", "price"),
)


def command_help(command: str, purpose: str, folder: Path) -> str:
    rows = _keys(folder / f"{command}.yaml")
    for name in _DATA_FILES.get(command, ()):
        rows |= _keys(folder / "data" / f"{name}.yaml", "data.")
    if command == "evaluate":
        settled = {f"data.{key}" for key in FIXED_BY_THE_AGENT}
        rows = {key: row for key, row in rows.items() if key not in settled}
    if command != "dashboard":
        rows["output_dir"] = "outputs/<time>", "the folder to write to"
    shown_as = {"???": "(required)", "${oc.env:TORCH_MNLB_STORE,null}": "$TORCH_MNLB_STORE"}
    entries = {f"{k}={shown_as.get(v, v)}": text for k, (v, text) in rows.items()}
    width = max(map(len, entries)) + 2
    lines = [f"usage: torch-mnlb {command} [key=value ...]", ""]
    lines += [f"{purpose[0].upper()}{purpose[1:]}.", "", "keys:"]
    lines += [f"  {entry:<{width}}{text}" for entry, text in entries.items()]
    files = {group: (folder / group).glob("*.yaml") for group in _GROUPS.get(command, ())}
    groups = [f"{group}: {', '.join(sorted(p.stem for p in of))}" for group, of in files.items()]
    if groups:
        groups.append("Each has keys of its own, such as agent.radius; add --cfg job to see them.")
        groups.append(
            "env=choice_log takes the data keys of fit, and other real data take data.path."
        )
    groups += _FIT_GROUPS.splitlines() if command == "fit" else []
    if groups:
        lines += ["", "groups, picked as group=option:", *(f"  {group}" for group in groups)]
    return "\n".join(lines)


def _keys(path: Path, prefix: str = "") -> dict[str, tuple[str, str]]:
    rows, section = {}, ""
    for line in path.read_text(encoding="utf-8").splitlines():
        if entry := _ENTRY.fullmatch(line):
            indent, key, value, text = entry.groups()
            section = section if indent else "" if value else f"{key}."
            if value and text:
                rows[f"{prefix}{section if indent else ''}{key}"] = value, text
    return rows
