"""The one encoder from a table's rows to an agent's tensors."""

import functools
import hashlib
import re
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torch_mnlb._host import warn
from torch_mnlb.agents import Agent
from torch_mnlb.agents.adaptive import knows
from torch_mnlb.agents.any_agent import Candidates, proposer_of
from torch_mnlb.data.columns.features import Encoded
from torch_mnlb.data.columns.layout import Layout
from torch_mnlb.data.columns.spec import ModelSpec
from torch_mnlb.data.tables import Array, Codes, Table
from torch_mnlb.data.tables.cells import MISSING, canonical_text, text_of
from torch_mnlb.offers import given_in


def item_ids(texts: Iterable[object]) -> Tensor:
    """The int64 ids by which an agent from `fit` knows these items.

    A whole number is itself, and any other text, such as `007`, is hashed.
    """
    return torch.from_numpy(_ids(map(text_of, texts)))


def _ids(texts: Iterable[str]) -> Array:
    return np.array(list(map(_id_of, texts)), np.int64)


@functools.lru_cache(2**16)
def _id_of(label: str) -> int:
    text = canonical_text(label)
    if re.fullmatch(r"0|-?[1-9][0-9]{0,18}", text) and abs(int(text)) < 2**63:
        return int(text)
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), signed=True)


def is_anonymous(text: str) -> bool:
    """Whether a program has written "nobody". Nan and nat may be people, unlike NaN and NaT."""
    return text.lower() in ("", "-1", *MISSING) and text not in ("nat", "Nat", "Nan")


def optional_ids(table: Table, name: str) -> Array:
    """`item_ids` of a column, with -1 for a cell that is empty or says that it is."""
    if (numbers := table.whole_numbers(name)) is not None:
        return numbers
    codes, texts = table.labels(name, blank=True)
    if not any(absent := list(map(is_anonymous, texts))):
        codes, texts = table.keys(name, ())
        return _ids(texts)[codes]
    present = ~np.array(absent)[codes]
    ids = np.full(len(table), -1)
    if present.any():
        codes, texts = table.take(present).keys(name, ())
        ids[present] = _ids(texts)[codes]
    return ids


class Records:
    """The rows of a long table, parsed.

    Each of `rewards`, `scores`, `ids`, `groups` and `users` may be `None`.
    """

    def __init__(self, table: Table, layout: Layout, spec: ModelSpec) -> None:
        self.table, self.spec = table, spec
        for key, needed in (
            ("score", spec.scores),
            ("item", spec.item_effects),
            ("group", spec.groups),
        ):
            if needed and getattr(layout, key) is None:
                meaning = "id" if key == "item" else key
                raise ValueError(f"the model needs data.{key}, the column of each item's {meaning}")
        score = layout.score if spec.scores else None
        self.encoded = Encoded(spec.schema, table, layout, layout.reward, score)
        self.rewards = self.encoded.numbers.get(layout.reward or "")
        self.scores = self.encoded.numbers.get(score or "")
        self.score_deciles: Array | None = None  # [rows, 3], where the rows' requests are known
        self.ids = None
        if spec.item_effects and layout.item is not None:
            self.item_codes, self.item_names = table.keys(layout.item)
            self.ids = _ids(self.item_names)[self.item_codes]
        self.groups = optional_ids(table, layout.group) if spec.groups and layout.group else None
        self.users = optional_ids(table, layout.user) if spec.users and layout.user else None
        if spec.users and self.users is None:
            warn(f"{table.name}: with no data.user, all get everyone's tastes")
        if spec.context is not None:
            self.user = Encoded(spec.context, table, layout)
            self.user_codes = np.zeros((len(table), len(spec.context.levels)), np.int64)
            levels = spec.context.places.items()
            for codes, (name, places) in zip(self.user_codes.T, levels, strict=True):
                found, texts = table.categories(name, blank=True)
                # An unknown user gets 0.
                codes[:] = np.array(list(map(places.of, texts)))[found] + 1

    def candidates(self, rows: Codes, batch_shape: tuple[int, ...] = ()) -> Candidates:
        """The requests `rows` `[R, N]` as tensors, the same for all of an agent's runs."""
        shape, context = (*rows.shape, len(self.spec.schema.features)), None
        features = for_runs(self.encoded.dense(rows.ravel()).reshape(shape), batch_shape)
        columns = {"scores": self.scores, "ids": self.ids, "groups": self.groups}
        first = rows.max(1)
        given = {k: for_runs(of[rows], batch_shape) for k, of in columns.items() if of is not None}
        if self.users is not None:
            given["user"] = for_runs(self.users[first], batch_shape)
        elif self.spec.users:
            given["user"] = for_runs(np.full(first.shape, -1), batch_shape)
        if self.spec.context is not None:
            user: dict[str, Array] = {"numbers": self.user.dense(first)}
            user["codes"] = self.user_codes[first]
            context = {name: for_runs(values, batch_shape) for name, values in user.items()}
        whole = (
            None if self.score_deciles is None else for_runs(self.score_deciles[first], batch_shape)
        )
        return Candidates(features, given_in(given), context, whole)

    def note_new_items(self, agent: Agent) -> None:
        if self.ids is not None and len(self.ids):
            ids, first = np.unique(self.ids, return_index=True)
            new = first[~knows(proposer_of(agent), torch.from_numpy(ids)).cpu().numpy()]
            if len(new):
                names = [self.item_names[code] for code in self.item_codes[np.sort(new)[:5]]]
                warn(
                    f"{self.table.name}: {len(new)} new item(s), such as {names}, are scored from "
                    "their features and the prior"
                )


def for_runs(values: Array, batch_shape: tuple[int, ...]) -> Tensor:
    """`[R, ...]` as `[R, *batch_shape, ...]`."""
    tensor = torch.from_numpy(values if values.flags.carray else values.copy())
    if not batch_shape:
        return tensor
    return tensor.expand(*batch_shape, *tensor.shape).movedim(len(batch_shape), 0)
