"""From format 3 to 4, which gave `Adaptive` new terms, and the online agents an intercept.

Positions and constants here are those of the two formats, and do not follow the library's.
"""

import contextlib

import torch
from torch import Tensor

from torch_mnlb._archives import Recipe
from torch_mnlb._files import Section, section

_ONLINE = "OnlineUCB", "Thompson", "Greedy"
_NO_LIMIT = 2e12
_NEW_PRIORS = (
    1 / 0.34,
    1.0,
    1.0,
    1 / 0.09,
)  # The precisions of the score's level, and of favourites.


def recipe(stored: Recipe) -> None:
    if stored["class"] in _ONLINE:
        stored["arguments"].setdefault("intercept", False)
    for part in filter(None, (stored.get("head"), stored.get("proposer"))):
        recipe(part)


def config(now: Section, then: Section) -> None:
    _keep_intercept(section(now, "agent"), section(then, "agent"))
    own, before = (section(part, "encoder") for part in (now, then))
    own, before = (section(part, "pretrained") or part for part in (own, before))
    if "size" in before and str(own.get("_target_")).endswith(".ImageEncoder"):
        own.pop("model", None)
        own["size"] = before["size"]


def _keep_intercept(agent: Section, before: Section) -> None:
    if agent.get("intercept") == "auto" and before.get("intercept", False) is False:
        agent["intercept"] = False
    for part in agent.keys() & before.keys() & {"head", "proposer"}:
        _keep_intercept(section(agent, part), section(before, part))


def state(entries: dict[str, Tensor], prefix: str) -> None:
    prefix += "estimator."
    if f"{prefix}ranges.centre" in entries and f"{prefix}droughts" not in entries:
        old = {key.removeprefix(prefix): v for key, v in entries.items() if key.startswith(prefix)}
        # What does not fit together stays as it is, for `load_state_dict` to refuse by name.
        with contextlib.suppress(AttributeError, LookupError, RuntimeError):
            entries.update({prefix + name: value for name, value in _added(old).items()})


def _added(old: dict[str, Tensor]) -> dict[str, Tensor]:
    """The new terms start at their prior, and scores go on being read as logits."""
    mean, after_score = old["mean"], old["ranges.centre"].shape[-1]
    *batch, size = mean.shape
    places = [after_score, size, size + 1, size + 2]
    kept = torch.tensor([n for n in range(size + 4) if n not in places], device=mean.device)
    spread_out = torch.eye(size + 4, device=mean.device, dtype=mean.dtype)[kept]
    new = {name: old[name] @ spread_out for name in ("mean", "prior", "momentum")}
    new["root"] = spread_out.T @ old["root"] @ spread_out
    for place, precision in zip(places, _NEW_PRIORS, strict=True):
        new["prior"][..., place], new["root"][..., place, place] = precision, precision**-0.5
    whole = old["items.count"]
    new |= {f"pairs.{name}": whole.new_zeros(1) for name in ("ids", "touched", "users")}
    new |= {"pairs.count": 0 * whole, "pairs.evidence": mean.new_zeros(1, *batch, 2)}
    new["reader.reading"] = mean.new_tensor([0, 1, 0, 1, _NO_LIMIT, *[0] * 5]).expand(*batch, -1)
    new["reader.recent"] = mean.new_full((*batch, 32, 3), _NO_LIMIT)
    new["reader.counts"] = whole.new_zeros(*batch, 3)
    return new | {"droughts": mean.new_zeros(*batch, 256)}


def schema(stored: Section) -> Section:
    """A fit's images stood for their first token, whether or not that was a class token."""
    texts = section(stored, "texts").copy()
    for name in texts:
        if (column := section(texts, name))["is_image"] and "weights" not in column:
            texts[name] = column | {"settings": {"pooling": "cls"}}
    return stored | {"texts": texts}
