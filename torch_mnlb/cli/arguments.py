"""Command-line words as Hydra overrides, so that paths, names and values work as typed."""

import json
import os
import re
from collections.abc import Mapping, Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

_PATHS = {"output_dir", "checkpoint", "results", "warm_start", "data.path", "data.items"}
_NAMES = {"entity", "project", "agents", "labels", "baseline"}
_NAMES |= {"logger.entity", "logger.project", "logger.group"}
_NOT_TEXT = {"data.outside_option", "data.intercept", "data.item_effects", "data.text_dim"}
_NOT_TEXT |= {"data.image_dim"}
_ONE_VALUE = {*_PATHS, "data.sheet", "data.text_prefix", "data.decimal"}
_SWEEPS = re.compile(r"(choice|range|glob|interval|sort|shuffle|tag)\(.*\)")
_BARE_KEY = re.compile(r"(?!(?:true|false|null|inf|nan)$)[a-z_]\w*|[1-9]\d*", re.ASCII | re.I)
_FLAGS_WITH_A_VALUE = {
    *("--cfg", "-c", "--package", "-p", "--config-path", "-cp", "--config-name", "-cn"),
    *("--config-dir", "-cd", "--experimental-rerun", "--info", "-i"),
}
# Hydra's grammar has no quoted keys, so a mapping with unusual ones travels as text.
_JSON = "json:"


def as_overrides(words: Sequence[str]) -> list[str]:
    sweeping = any(word in ("-m", "--multirun") or word.startswith("experiment=") for word in words)
    result = []
    for before, word in zip(["", *words], words, strict=False):
        key, equals, value = word.partition("=")
        if {before, key} & _FLAGS_WITH_A_VALUE or (word.startswith("-") and not equals):
            result.append(word)
        else:  # `wandb agent` writes --key=value
            key = key.removeprefix("--")
            result.append(_override(key, value, sweeping) if equals else _checked(word, word))
    return result


def decoded(config: Mapping[str, object]) -> dict[str, object]:
    """A resolved config, with the mappings that travelled as text."""

    def part(value: object) -> object:
        if isinstance(value, str) and value.startswith(_JSON + "{"):
            return json.loads(value.removeprefix(_JSON))
        return decoded(value) if isinstance(value, dict) else value

    return {key: part(value) for key, value in config.items()}


def _override(key: str, value: str, sweeping: bool) -> str:
    name, typed = key.lstrip("+~"), f"{key}={value}"
    is_text = name in _PATHS | _NAMES or (name.startswith("data.") and name not in _NOT_TEXT)
    if not is_text:
        if _parses(typed) or re.search(r"[\[\]{}'\"]", value):
            return _checked(typed, typed)
        return _checked(f"{key}={_quoted(value)}", typed)
    if sweeping and _SWEEPS.fullmatch(value):
        return _checked(typed, typed)
    is_sweep = sweeping and value != "," and not os.path.exists(value) and name != "output_dir"
    parts = [_value(part, name) for part in (_split(value, ",") if is_sweep else [value])]
    return _checked(f"{key}={','.join(parts)}", typed)


def _value(text: str, name: str = "") -> str:
    if text in ("null", "???") or (not text and name):
        return text
    if name not in _ONE_VALUE and text[:1] + text[-1:] == "[]":
        return f"[{','.join(_value(part) for part in _split(text[1:-1], ','))}]"
    if name not in _ONE_VALUE and text[:1] + text[-1:] == "{}":
        pairs = [_split(entry, ":", 1) for entry in _split(text[1:-1], ",")]
        if any(len(pair) != 2 for pair in pairs):
            raise ValueError(f"{name} must be written as {{column:value,column:value}}, got {text}")
        if all(_BARE_KEY.fullmatch(key) for key, _ in pairs):
            return "{" + ",".join(f"{key}:{_value(value)}" for key, value in pairs) + "}"
        return _quoted(_JSON + json.dumps({_unquoted(key): _plain(value) for key, value in pairs}))
    text = _unquoted(text)
    return _quoted(os.path.expanduser(text) if name in _PATHS else text)


def _plain(text: str) -> str | list[str]:
    if text[:1] + text[-1:] == "[]":
        return [_unquoted(part) for part in _split(text[1:-1], ",")]
    return _unquoted(text)


def _split(text: str, separator: str, most: int = -1) -> list[str]:
    """At separators outside brackets and quotes. A quote counts only where it starts a value."""
    parts, depth, quote, previous = [""], 0, "", ""
    for letter in text:
        is_bare = not depth and not quote and previous != "\\"
        if letter == separator and is_bare and len(parts) != most + 1:
            parts.append("")
        else:
            parts[-1] += letter
        if quote:
            quote = "" if letter == quote and previous != "\\" else quote
        elif letter in "'\"" and previous in ("", ",", ":", "[", "{"):
            quote = letter
        elif previous != "\\":
            depth = max(depth + (letter in "([{") - (letter in ")]}"), 0)
        previous = previous if letter == " " and previous != "\\" else letter
    return [part.strip() for part in parts if text.strip()]


def _unquoted(text: str) -> str:
    """Without Hydra's own quotes and escapes."""
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" and _parses(f"key={text}"):
        return str(OverridesParser.create().parse_overrides([f"key={text}"])[0].value())
    return text if os.path.exists(text) else re.sub(r"\\([ ()\[\]{}:=,])", r"\1", text)


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([override])
    except HydraException:
        return False
    return True


def _checked(override: str, typed: str) -> str:
    if not _parses(override):
        raise ValueError(
            f"cannot read {typed!r}: write key=value, a list as [a,b] and a mapping as {{a:1}}, "
            "with every bracket closed, and put a word that holds spaces in the shell's quotes"
        )
    return override
