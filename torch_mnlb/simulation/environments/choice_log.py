"""Customers who behave like the MNL fit of a real log."""

import math
from collections.abc import Mapping, Sequence
from typing import Unpack, cast

import numpy as np
import torch

from torch_mnlb._checks import passed_on
from torch_mnlb.agents import LinearAgent
from torch_mnlb.data import fit
from torch_mnlb.data.columns import Layout, Records
from torch_mnlb.data.description import spec_of
from torch_mnlb.data.logs.opening import opened
from torch_mnlb.data.tables import Source
from torch_mnlb.simulation.environments.base import BLOCK, Block, Common, Environment


class FittedLog(Environment):
    """Candidates are drawn from the log's distinct products.

    Args:
        data: `path`, `reward`, and the columns as for `torch_mnlb.data.fit`.
        norm_bound: what agents are told; by default twice the fitted norm, rounded up.
    """

    def __init__(
        self, data: Mapping[str, object], norm_bound: float | None = None, **common: Unpack[Common]
    ) -> None:
        super().__init__(**common)
        if (source := cast("Source | None", data.get("path"))) is None:
            raise ValueError("env=choice_log needs data.path, a long-format log; see docs/logs.md")
        keys = {key: value for key, value in data.items() if key != "path"}
        keys["position"] = keys.get("position") or False  # Simulated customers mind no slot.
        fitted = passed_on(fit, source, **keys)
        spec = spec_of(fitted.agent, Layout())
        if not fitted.outside_option:
            raise ValueError("env=choice_log needs a log with an outside option")
        if spec.item_effects or spec.scores or spec.slots or spec.context:
            raise ValueError(
                "env=choice_log takes features only: no item effects, score, position or context"
            )
        assert isinstance(fitted.agent, LinearAgent)
        self.weight, self.intercept = fitted.agent.weight, float(fitted.intercept or 0)
        self.log_likelihood = fitted.log_likelihood
        self.schema = spec.schema
        self.dim = len(self.weight)
        self.norm_bound = math.ceil(2 * self.weight.norm()) if norm_bound is None else norm_bound
        with opened(source, Layout.of(keys), spec, passes=False) as (choices,):
            parsed = Records(choices.table, choices.layout, spec)
        rows = parsed.encoded.dense(np.arange(len(choices.table)))
        self.priced = parsed.rewards is not None
        rows = rows if parsed.rewards is None else np.column_stack([rows, parsed.rewards])
        self.products = torch.from_numpy(rows).unique(dim=0)
        if len(self.products) < self.candidates:
            raise ValueError(
                f"env.candidates is {self.candidates}, above the log's {len(self.products)} items"
            )

    @property
    def feature_names(self) -> Sequence[str]:
        return self.schema.names

    @property
    def facts(self) -> dict[str, float]:
        return {"log_likelihood": self.log_likelihood, "products": len(self.products)}

    def draw(self, generator: torch.Generator, start: int) -> Block:
        drawn = self.products[self.sample_candidates(generator, len(self.products))]
        features, weight = drawn[..., : self.dim], self.weight.expand(BLOCK, self.runs, -1)
        rewards = drawn[..., -1].contiguous() if self.priced else None
        utilities = features @ self.weight + self.intercept
        return Block(features.contiguous(), utilities, rewards, weight=weight)
