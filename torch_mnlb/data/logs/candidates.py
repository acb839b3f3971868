"""A table's rows as an agent's inputs, by the encoding that the agent remembers."""

import hashlib
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_mnlb.agents import Agent, NeuralLinear
from torch_mnlb.data.logs.encoding import Encoded
from torch_mnlb.data.logs.layout import Layout, listed
from torch_mnlb.data.logs.schema import Schema, places_among
from torch_mnlb.data.tables.cells import as_text, canonical
from torch_mnlb.data.tables.table import Codes, Table


@dataclass(frozen=True)
class Terms:
    """All that a model reads from a table.

    Attributes:
        slots: the values of the position column, in the order of the slots.
        context: for a taste model, the user's numeric features, and in `levels` their ids.
        none_rows: whether a row for "none" is the outside option.
    """

    schema: Schema
    item_effects: bool = False
    scores: bool = False
    slots: Sequence[float] = ()
    context: Schema | None = None
    none_rows: bool = False
    dropped: Sequence[str] = field(default_factory=list)  # features that only marked those rows

    @classmethod
    def of(cls, agent: Agent, layout: Layout) -> "Terms":
        """What the agent remembers, or else its numeric `layout.features` in their order."""
        names, stored = listed(layout.features), agent.metadata
        if "schema" not in stored:
            if isinstance(agent, NeuralLinear):
                raise TypeError("tables need a linear agent, or one from fit; got a NeuralLinear")
            if len(names) != agent.dim:
                raise ValueError(
                    f"the agent has no feature names: list its {agent.dim} columns in data.features"
                )
            stored = {"schema": asdict(Schema.numeric(names))}
        schema, others = Schema(**stored["schema"]), dict(stored.get("terms", {}))
        known = {*schema.columns, *others.get("dropped", ())}
        if not all(term in known or known.issuperset(term.split(":")) for term in names):
            raise ValueError(f"the agent's features are {schema.names}; leave data.features out")
        if "terms" not in stored and agent.takes_scores_and_ids:  # it learned some other way
            head = getattr(agent, "head", agent)
            others = {"item_effects": layout.item is not None, "scores": layout.score is not None}
            others["slots"] = (
                [] if head.slot_effects is None else list(range(1, agent.capacity + 1))
            )
        context = others.pop("context", None)
        return cls(schema, **others, context=context and Schema(**context))

    def stored(self) -> dict[str, Any]:
        terms = asdict(self)
        return {"schema": terms.pop("schema"), "terms": terms}

    @property
    def columns(self) -> list[str]:
        user = [*self.context.columns, *self.context.levels] if self.context else []
        return [*self.schema.columns, *user]

    @property
    def labels(self) -> list[str]:
        """The columns that must be read as text."""
        schemas = [self.schema, *([self.context] if self.context else [])]
        return [name for schema in schemas for name in (*schema.levels, *schema.texts)]


def item_ids(texts: Iterable[Any]) -> Tensor:
    """The int64 ids by which an agent from `fit` knows these items.

    A whole number is itself, and any other text, such as `007`, is hashed.
    """

    def number(text: str) -> int:
        if re.fullmatch(r"0|-?[1-9][0-9]{0,18}", text) and abs(int(text)) < 2**63:
            return int(text)
        return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), signed=True)

    labels = canonical(as_text(pd.Series(list(texts), dtype=object))).tolist()
    return torch.tensor([number(text) for text in labels], dtype=torch.long, device="cpu")


class Candidates:
    """The rows of a long table, parsed. Each of `rewards`, `scores` and `ids` may be `None`."""

    def __init__(self, table: Table, layout: Layout, terms: Terms) -> None:
        self.table, self.terms = table, terms
        for key, needed in (("score", terms.scores), ("item", terms.item_effects)):
            if needed and getattr(layout, key) is None:
                raise ValueError(
                    f"the model needs data.{key}, the column of each item's "
                    f"{'id' if key == 'item' else key}"
                )
        score = layout.score if terms.scores else None
        self.encoded = Encoded(
            terms.schema, table, [*listed(layout.reward), *listed(score)], layout.text_model
        )
        self.rewards, self.scores = (
            self.encoded.extra.get(name or "") for name in (layout.reward, score)
        )
        self.ids = None
        if terms.item_effects and layout.item is not None:
            self.item_codes, self.item_names = table.keys(layout.item)
            self.ids = item_ids(self.item_names).numpy()[self.item_codes]
        if terms.context is not None:
            self.user = Encoded(terms.context, table, text_model=layout.text_model)
            self.user_codes = np.zeros((len(table), len(terms.context.levels)), np.int64)
            for codes, (name, known) in zip(
                self.user_codes.T, terms.context.levels.items(), strict=True
            ):
                found, texts = table.categories(name)
                codes[:] = np.array(places_among(known, texts))[found] + 1  # 0 is a stranger

    def inputs(self, rows: Codes, agent: Agent | None = None) -> tuple[Tensor, dict[str, Any]]:
        """Features and keywords for requests `rows` `[R, N]`, the same for all runs."""
        features = self.encoded.dense(rows.ravel()).reshape(
            *rows.shape, len(self.terms.schema.features)
        )
        given = {"scores": self.scores, "ids": self.ids}
        keywords: dict[str, Any] = {
            k: for_runs(v[rows], agent) for k, v in given.items() if v is not None
        }
        if self.terms.context is not None:
            first = rows.max(1)
            user = {"numbers": self.user.dense(first), "codes": self.user_codes[first]}
            keywords["context"] = {name: for_runs(values, agent) for name, values in user.items()}
        return for_runs(features, agent), keywords

    def note_new_items(self, agent: Any) -> None:
        if self.ids is not None and len(self.ids):
            ids, first = np.unique(self.ids, return_index=True)
            new = first[~agent.knows(torch.from_numpy(ids)).cpu().numpy()]
            if len(new):
                names = [self.item_names[code] for code in self.item_codes[np.sort(new)[:5]]]
                warnings.warn(
                    f"{self.table.name}: {len(new)} new item(s), such as {names}, are scored from "
                    "their features and the prior",
                    stacklevel=2,
                )


def for_runs(values: Any, agent: Agent | None) -> Tensor:
    """`[R, ...]` as `[R, *batch_shape, ...]`."""
    tensor = torch.from_numpy(np.require(values, requirements=("C", "W")))
    batch = agent.batch_shape if agent else ()
    return tensor.expand(*batch, *tensor.shape).movedim(len(batch), 0)


def first_run(values: Tensor, agent: Agent) -> Any:
    """The first run's part of `[R, *batch_shape, ...]`, as an array."""
    for _ in agent.batch_shape:
        values = values[:, 0]
    return values.cpu().numpy()
