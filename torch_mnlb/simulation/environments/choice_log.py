"""Customers who behave like the MNL fit of a real log."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any

import torch

from torch_mnlb.data.logs.estimation import estimate
from torch_mnlb.data.logs.log import ChoiceLog, Layout
from torch_mnlb.simulation.environments.base import BLOCK, Block, Environment


class FittedLog(Environment):
    """Candidates are drawn from the log's distinct products.

    Args:
        data: `path`, `reward`, and the columns as for `torch_mnlb.data.fit`.
        norm_bound: what agents are told; by default twice the fitted norm, rounded up.
    """

    def __init__(
        self, data: Mapping[str, Any], norm_bound: float | None = None, **common: Any
    ) -> None:
        super().__init__(**common)
        if data.get("path") is None:
            raise ValueError("env=choice_log needs data.path, a long-format log; see docs/logs.md")
        layout = Layout(
            **{
                part.name: data[part.name]
                for part in fields(Layout)
                if data.get(part.name) is not None
            }
        )
        if not layout.outside_option:
            raise ValueError("env=choice_log needs a log with an outside option")
        dialect = {key: data.get(key) for key in ("decimal", "encoding", "sheet")}
        log = ChoiceLog(data["path"], layout, **dialect)
        self.weight, there = estimate(log)
        self.log_likelihood, self.schema, self.dim = (
            -there.loss.item(),
            log.schema,
            len(self.weight),
        )
        self.norm_bound = math.ceil(2 * self.weight.norm()) if norm_bound is None else norm_bound
        rows = log.matrix[:, :-1]
        self.priced = log.rewards is not None
        self.products = (
            rows if log.rewards is None else torch.vstack([rows, log.rewards])
        ).T.unique(dim=0)
        if len(self.products) < self.candidates:
            raise ValueError(
                f"env.candidates is {self.candidates}, above the log's {len(self.products)} items"
            )

    @property
    def feature_names(self) -> Sequence[str]:
        return self.schema.names

    @property
    def metadata(self) -> dict[str, Any]:
        return {"schema": asdict(self.schema)}

    @property
    def facts(self) -> dict[str, float]:
        return {"log_likelihood": self.log_likelihood, "products": len(self.products)}

    def draw(self, generator: torch.Generator, start: int) -> Block:
        drawn = self.products[self.sample_candidates(generator, len(self.products))]
        features, weight = drawn[..., : self.dim], self.weight.expand(BLOCK, self.runs, -1)
        rewards = drawn[..., -1].contiguous() if self.priced else None
        return Block(features.contiguous(), features @ self.weight, rewards, weight=weight)
