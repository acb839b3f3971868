"""What was shown: all that an agent needs in order to learn from the answer."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypedDict, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb import _checks as checks
from torch_mnlb._constants import MAX_MAGNITUDE, NO_LIMIT
from torch_mnlb._files import Section, check_stamp, stamped
from torch_mnlb._linalg import deciles
from torch_mnlb.offers.indices import checked_items, offered_rows

_PER_SLOT = ("scores", "ids", "groups", "propensities", "wild_rewards")
_PER_REQUEST = (
    "user",
    "regret_bound",
    "overruled",
    "unknown_share",
    "clipped_share",
    "must_choose",
)
_OPTIONAL = (*_PER_SLOT, *_PER_REQUEST, "score_deciles", "sample")
SAMPLE_SIZE = 8
# What it means to have none of these, so that an offer without can be joined to one with.
BLANKS: dict[str, float] = {"user": -1, "groups": -1, "unknown_share": 0, "clipped_share": 0}
BLANKS |= {"wild_rewards": 0, "score_deciles": NO_LIMIT, "must_choose": False}
BLANKS["sample"] = NO_LIMIT


@dataclass(frozen=True, eq=False)
class Offer:
    """The offers of one or many requests. Indexing and `cat` work on the leading dimension.

    Attributes:
        items: `[*requests, *batch_shape, K]` indices into the candidates; -1 is an empty slot.
        features: `[..., K, d]`, copied from the candidates; zero in empty slots.
        inputs: for a learned encoder, the raw inputs of the offered items, `[..., K, ...]`.
        context: likewise, the raw inputs of each request.
        scores, ids, groups, user: `[..., K]`, or `[...]` for the user, if `select` got them.
        propensities: `[..., K]`, each item's chance of having been offered, where it was asked for.
        regret_bound, overruled: `[...]`, from `agents.Guarded`.
        unknown_share, clipped_share: `[...]`, of the request's values, where there are any.
        score_deciles: `[..., 3]`, the first, fifth and ninth of all the candidates' scores.
        wild_rewards: `[..., K]`, those far beyond the request's others, and else zero.
        sample: `[..., 8, d]`, some candidates' features, where `Adaptive` may need them for units.
        must_choose: `[...]`, true where nothing was no option, as in the later places of a ranking.
    """

    items: Tensor
    features: Tensor
    inputs: dict[str, Tensor] = field(default_factory=dict)
    context: dict[str, Tensor] = field(default_factory=dict)
    scores: Tensor | None = None
    ids: Tensor | None = None
    propensities: Tensor | None = None
    regret_bound: Tensor | None = None
    overruled: Tensor | None = None
    unknown_share: Tensor | None = None
    clipped_share: Tensor | None = None
    user: Tensor | None = None
    groups: Tensor | None = None
    score_deciles: Tensor | None = None
    wild_rewards: Tensor | None = None
    must_choose: Tensor | None = None
    sample: Tensor | None = None

    def __post_init__(self) -> None:
        if checks.tensor("items", self.items, 1).dtype != torch.long:
            raise TypeError(f"items must be an int64 tensor, got {self.items.dtype}")
        if checks.tensor("features", self.features, 2).shape[:-1] != self.items.shape:
            expected, got = [*self.items.shape, "d"], list(self.features.shape)
            raise ValueError(f"features must have shape {expected}, got {got}")
        for name, value in self._optional().items():
            if checks.tensor(name, value).shape != (shape := self._shape_of(name)):
                raise ValueError(f"{name} must have shape {list(shape)}, got {list(value.shape)}")

    @classmethod
    def from_items(
        cls,
        features: Tensor,
        items: Tensor | Sequence[object],
        *,
        scores: Tensor | None = None,
        ids: Tensor | None = None,
        user: Tensor | int | None = None,
        groups: Tensor | None = None,
    ) -> "Offer":
        """An offer that was made some other way: `items` `[..., K]` of `features` `[..., N, d]`."""
        checks.tensor("features", features, 2)
        shown = checked_items(items, features.shape[:-1], features.device)
        shape, device = features.shape[:-1], features.device
        summary = None
        if scores is not None:
            scores = checks.per_item("scores", scores, shape, device).detach()
            summary = deciles(scores.double().where(scores.abs() <= MAX_MAGNITUDE, torch.nan))
            scores = checks.scores(offered_rows(scores, shown), shown >= 0, unknowns=True)
        each = shown.new_ones((), dtype=torch.bool).expand(shape)
        ids = None if ids is None else offered_rows(checks.ids(ids, each), shown)
        groups = None if groups is None else offered_rows(checks.ids(groups, each, "groups"), shown)
        user = None if user is None else checks.user(user, each).clone()
        rows = offered_rows(features.detach(), shown)
        sample = None
        if shape[-1] > shown.shape[-1] and features.shape[-1]:
            sample = sample_of(features, shown.new_ones(shape[-1], dtype=torch.bool))
        checks.finite("features", checks.known(rows))
        return cls(
            shown,
            rows,
            scores=scores,
            ids=ids,
            user=user,
            groups=groups,
            score_deciles=summary,
            sample=sample,
        )

    @classmethod
    def unchecked(cls, fields: dict[str, Tensor]) -> "Offer":
        """For the library's own results, whose checks would cost as much as making them."""
        offer = object.__new__(cls)
        offer.__dict__.update({"inputs": {}, "context": {}}, **fields)
        return offer

    @classmethod
    def cat(cls, offers: Sequence["Offer"]) -> "Offer":
        """Join offers along their first request dimension. Smaller ones get empty slots."""
        if offers and offers[0].items.dim() < 2:
            raise ValueError("these offers have no request dimension; use Offer.stack")
        return cls._join(offers, torch.cat)

    @classmethod
    def stack(cls, offers: Sequence["Offer"]) -> "Offer":
        """Join offers along a new request dimension."""
        return cls._join(offers, torch.stack)

    def split(self, size: int = 1) -> list["Offer"]:
        """Parts of at most `size` requests, which `cat` joins again."""
        starts = range(0, len(self), checks.integer("size", size))
        return [self[start : start + size] for start in starts]

    def to(self, device: str | torch.device) -> "Offer":
        """A copy with every tensor on `device`."""
        return self._map(lambda value: value.to(device))

    def to_json(self) -> str:
        """Exact, versioned text for a queue, a cache or a file."""
        content = {
            "items": _encode(self.items),
            "features": _encode(self.features),
            "inputs": {name: _encode(value) for name, value in self.inputs.items()},
            "context": {name: _encode(value) for name, value in self.context.items()},
        } | {name: _encode(value) for name, value in self._optional().items()}
        return json.dumps(stamped("offer", content), separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str | bytes) -> "Offer":
        """The offer that `to_json` turned into `text`."""
        try:
            content = check_stamp(json.loads(text), "offer", "the text")
            inputs, context = (
                {name: _decode(value) for name, value in cast(Section, content[part]).items()}
                for part in ("inputs", "context")
            )
            optional = {name: _decode(content[name]) for name in _OPTIONAL if name in content}
            items, features = _decode(content["items"]), _decode(content["features"])
            return cls(items, features, inputs, context, **optional)
        except (json.JSONDecodeError, KeyError, TypeError, AttributeError, RuntimeError) as error:
            raise ValueError(f"the text is not a whole torch_mnlb offer: {error}") from error

    def __len__(self) -> int:
        if self.items.dim() < 2:
            raise TypeError("a single offer has no requests to count or index; see offer.items")
        return len(self.items)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: int | slice | Tensor | list[int]) -> "Offer":
        len(self)
        return self._map(lambda value: value[index])

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Offer":
        inputs = {name: change(value) for name, value in self.inputs.items()}
        context = {name: change(value) for name, value in self.context.items()}
        optional = {name: change(value) for name, value in self._optional().items()}
        return Offer(change(self.items), change(self.features), inputs, context, **optional)

    def _optional(self) -> dict[str, Tensor]:
        return {name: value for name in _OPTIONAL if (value := getattr(self, name)) is not None}

    def flattened(self, requests: int) -> "Offer":
        """With the first `requests` dimensions as one."""
        count = self.items.shape[:requests].numel()
        return self._map(lambda value: value.reshape(count, *value.shape[requests:]))

    def unusual(self) -> Tensor | None:
        """The two shares side by side, `[..., 2]`."""
        if self.unknown_share is None or self.clipped_share is None:
            return None
        return torch.stack([self.unknown_share, self.clipped_share], -1).nan_to_num(0).clamp(0, 1)

    def _or_blank(self, name: str, like: Tensor) -> Tensor:
        if (value := getattr(self, name)) is not None:
            return value
        return like.new_full(self._shape_of(name), BLANKS[name])

    def _shape_of(self, name: str) -> tuple[int, ...]:
        if name in _PER_SLOT:
            return self.items.shape
        inner = {"score_deciles": (3,), "sample": (SAMPLE_SIZE, self.features.shape[-1])}
        return (*self.items.shape[:-1], *inner.get(name, ()))

    def widened(self, slots: int) -> "Offer":
        """The same offer with empty slots added, to make `slots` in all."""

        def widen(value: Tensor, blank: int = 0) -> Tensor:
            inner = (0, 0) * (value.dim() - self.items.dim())
            return pad(value, (*inner, 0, slots - self.items.shape[-1]), value=blank)

        inputs = {name: widen(value) for name, value in self.inputs.items()}
        optional = {k: widen(v) if k in _PER_SLOT else v for k, v in self._optional().items()}
        return Offer(widen(self.items, -1), widen(self.features), inputs, self.context, **optional)

    @classmethod
    def _join(cls, offers: Sequence["Offer"], join: Callable[[list[Tensor]], Tensor]) -> "Offer":
        if not offers:
            raise ValueError("offers must hold at least one offer, got none")
        slots = max(offer.items.shape[-1] for offer in offers)
        parts = [offer.widened(slots) for offer in offers]
        names = {name for part in parts for name in part.inputs}
        context_names = {name for part in parts for name in part.context}
        optional = {name: value for part in parts for name, value in part._optional().items()}
        try:
            return cls(
                join([part.items for part in parts]),
                join([part.features for part in parts]),
                {name: join([part.inputs[name] for part in parts]) for name in sorted(names)},
                {name: join([p.context[name] for p in parts]) for name in sorted(context_names)},
                **{
                    name: join([part._or_blank(name, like) for part in parts])
                    for name, like in optional.items()
                },
            )
        except (RuntimeError, KeyError) as error:
            raise ValueError(f"offers must agree in shapes and inputs to join: {error}") from None


def sampled_places(shown: Tensor) -> Tensor:
    """Spread evenly over the candidates `shown`, since they often come sorted; -1 with none."""
    ranks = shown.cumsum(-1)
    wanted = torch.arange(SAMPLE_SIZE, device=shown.device) * ranks[..., -1:] // SAMPLE_SIZE + 1
    return torch.searchsorted(ranks, wanted).masked_fill_(ranks[..., -1:] == 0, -1)


def sample_of(features: Tensor, shown: Tensor) -> Tensor:
    """`Offer.sample`, of the candidates `shown`."""
    places = sampled_places(shown)
    rows = offered_rows(features.detach(), places.expand(*features.shape[:-2], -1))
    rows = rows.to(torch.promote_types(rows.dtype, torch.float32))
    # An impossible value stands for what is unknown, so that equal offers compare as equal.
    return rows.where((places >= 0).unsqueeze(-1) & (rows.abs() <= MAX_MAGNITUDE), NO_LIMIT)


class _StoredTensor(TypedDict):
    dtype: str
    shape: list[int]
    values: list[float | None]


def _encode(value: Tensor) -> _StoredTensor:
    dtype = str(value.dtype).removeprefix("torch.")
    values = [None if x != x else x for x in value.flatten().tolist()]  # JSON has no NaN
    return {"dtype": dtype, "shape": list(value.shape), "values": values}


def _decode(value: object) -> Tensor:
    stored = cast(_StoredTensor, value)
    dtype = vars(torch)[stored["dtype"]]
    values = [torch.nan if x is None else x for x in stored["values"]]
    return torch.tensor(values, dtype=dtype, device="cpu").view(stored["shape"])
