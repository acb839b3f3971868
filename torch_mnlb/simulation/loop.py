"""Plays an agent against an environment, and scores it against the exact optimum."""

from collections import deque
from typing import TypedDict

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mnlb import _checks as checks
from torch_mnlb._randomness import random_source
from torch_mnlb.agents import Agent, LinearAgent, NeuralLinear, Offer
from torch_mnlb.agents.controls import by_existing_model
from torch_mnlb.agents.headed import Headed
from torch_mnlb.encoders.inputs import takes_context
from torch_mnlb.functional import best_assortment, expected_revenue, revenue_variance
from torch_mnlb.functional.dinkelbach import offered
from torch_mnlb.kernels import running_seconds
from torch_mnlb.model.nested import nests
from torch_mnlb.offers import GIVEN
from torch_mnlb.simulation.environments.base import BLOCK, Block, Environment, picked, ranked

_EXPORTED_DRAWS = 63
_TOTALS = ("regret", "no_learning_regret", "revenue", "optimal_revenue")
REVENUES = ("revenue", "optimal_revenue", "existing_model_revenue")
_NOISY = (*REVENUES, "reward_variance", "seconds_per_round")


class SimulationState(TypedDict):
    agent: dict[str, Tensor]
    round: int
    metrics: dict[str, Tensor]
    totals: dict[str, Tensor]
    recorded: list[dict[str, Tensor]]
    pending: list[tuple[str, Tensor]]  # Each offer as JSON, and its choice or ranking.


class Simulation:
    """All runs of one experiment. `metrics` has a value a round, averaged over the runs.

    Args:
        delay: rounds that pass before a choice reaches the agent.
        batch: choices that are gathered before the agent learns from them, in one call.
        record: keep the first run's rounds in `recorded`: the items shown, or with "candidates"
            all of them, and the propensities.
    """

    def __init__(
        self,
        agent: Agent,
        environment: Environment,
        horizon: int,
        *,
        delay: int = 0,
        batch: int = 1,
        record: bool | str = False,
    ) -> None:
        self.agent, self.environment, self.record = agent, environment, record
        checks.one_of("export", record, (False, True, "candidates"))
        self.horizon = checks.integer("horizon", horizon)
        self.delay = checks.integer("feedback.delay", delay, 0)
        self.batch = checks.integer("feedback.batch", batch)
        self._sees_context = isinstance(agent, Headed) and takes_context(agent.encoders[0])
        if (source := random_source(agent)) is not None:
            source.repeat_with(environment.seed)
        self.round = 0
        self.metrics: dict[str, Tensor] = {}
        self.totals = {name: torch.zeros(environment.runs, dtype=torch.float64) for name in _TOTALS}
        self.recorded: list[dict[str, Tensor]] = []
        self._pending: deque[tuple[Offer, Tensor]] = deque()

    def run(self) -> "Simulation":
        while self.round < self.horizon:
            self.advance()
        return self

    def advance(self) -> None:
        """Play the next block of rounds."""
        number, length = self.round // BLOCK, min(BLOCK, self.horizon - self.round)
        block = self.environment.block(number)
        appeal = self.environment.appeal(number, block)
        block = Block._make(None if part is None else part[:length] for part in block)
        played = [self._play(block, step, appeal[step]) for step in range(length)]
        names = {name: None for figures in played for name in figures}
        missing = torch.full((self.environment.runs,), torch.nan, dtype=torch.float64)
        series = {n: torch.stack([row.get(n, missing).cpu() for row in played]) for n in names}
        items, choices = series.pop("items"), series.pop("choice")
        if "weight" in series and block.weight is not None:
            series["estimation_error"] = (series.pop("weight") - block.weight).norm(dim=-1)
        if self.record:
            propensities = series.pop("propensities", None)
            self.recorded.append(self._first_run(block, items, choices, propensities))
        self._score(block, items, series)
        self.round += length

    def summary(self) -> dict[str, float]:
        """The figures of the rounds so far, by name, as `summary.json` holds them."""
        regret, runs = self.totals["regret"], self.environment.runs
        curve, tail = self.metrics["regret"][: self.round], max(self.round // 10, 1)
        earlier = curve[-tail - 1] if self.round > tail else 0
        figures = {
            "regret_mean": regret.mean().item(),
            "regret_std": _spread(regret).item(),
            "regret_standard_error": _spread(regret).item() / runs**0.5,
            "final_slope": (curve[-1] - earlier).item() / tail,
            "no_learning_regret": self.totals["no_learning_regret"].mean().item(),
            "revenue": self.totals["revenue"].mean().item() / self.round,
            "optimal_revenue": self.totals["optimal_revenue"].mean().item() / self.round,
            "seconds_per_round": self.metrics["seconds_per_round"][: self.round].mean().item(),
        }
        if (existing := self.metrics.get("existing_model_revenue")) is not None:
            figures["existing_model_revenue"] = existing[: self.round].mean().item()
        return figures

    def window(self, start: int, stop: int) -> dict[str, float]:
        """The metrics at round `stop`; those that jump from round to round are averaged."""
        return {
            name: (values[start:stop].mean() if name in _NOISY else values[stop - 1]).item()
            for name, values in self.metrics.items()
        }

    def state_dict(self) -> SimulationState:
        return {
            "agent": self.agent.state_dict(),
            "round": self.round,
            "metrics": self.metrics,
            "totals": self.totals,
            "recorded": self.recorded,
            "pending": [(offer.to_json(), choice) for offer, choice in self._pending],
        }

    def load_state_dict(self, state: SimulationState) -> None:
        self.agent.load_state_dict(state["agent"])
        self.round, self.metrics, self.totals = state["round"], state["metrics"], state["totals"]
        self.recorded = state["recorded"]
        offers = ((Offer.from_json(text), choice) for text, choice in state["pending"])
        self._pending = deque((offer.to(self.agent.device), choice) for offer, choice in offers)

    def _play(self, block: Block, step: int, appeal: Tensor) -> dict[str, Tensor]:
        agent, extra = self.agent, dict[str, Tensor | int]()
        features = block.features[step].to(agent.device)
        rewards = None if block.rewards is None else block.rewards[step].to(agent.device)
        if self._sees_context and block.context is not None:
            extra["context"] = block.context[step].to(agent.device)
        for name in GIVEN if agent.takes_scores_and_ids else ():
            if (given := getattr(block, name)) is not None:
                extra[name] = given[step].to(agent.device)
        if self.record == "candidates":
            extra["propensities"] = _EXPORTED_DRAWS
        started = running_seconds()
        offer = agent.select(features, rewards, **extra)
        items = offer.items.cpu()
        seconds = running_seconds() - started
        added = self.environment.positions
        if block.groups is not None:
            truth = block.utilities[step]
            added = self._log_odds(truth, block.groups[step], items) - offered(truth, items)
        choice, length = picked(items, appeal, added), self.environment.ranking_length
        answer = ranked(items, appeal, added, choice, length) if length > 1 else choice
        self._pending.append((offer, answer))
        started = running_seconds()
        self._deliver()
        seconds += running_seconds() - started
        figures = agent.diagnostics() | {"items": items, "choice": choice}
        if offer.propensities is not None:
            figures["propensities"] = offer.propensities
        if isinstance(agent, LinearAgent) and block.weight is not None:
            figures["weight"] = agent.weight.clone()
        return figures | {"seconds_per_round": appeal.new_full(choice.shape, seconds)}

    def _log_odds(self, utilities: Tensor, groups: Tensor | None, items: Tensor) -> Tensor:
        """Of each offered item against nothing, given its slot and the look-alikes beside it."""
        positions, similarity = self.environment.positions, self.environment.similarity
        placed = offered(utilities, items) + (0 if positions is None else positions)
        if groups is None:
            return placed
        families = offered(groups, items)
        return nests(placed, families, placed.new_tensor(similarity), items >= 0).utilities

    def _deliver(self) -> None:
        if len(self._pending) < self.delay + self.batch:
            return
        offers, choices = zip(*(self._pending.popleft() for _ in range(self.batch)), strict=True)
        offer = offers[0] if self.batch == 1 else Offer.stack(offers)
        answer = choices[0] if self.batch == 1 else torch.stack(choices)
        if self.environment.ranking_length > 1:
            self.agent.update(offer, ranking=answer)
        else:
            self.agent.update(offer, answer)
        if isinstance(self.agent, NeuralLinear):  # Results must not depend on a refit's duration.
            self.agent.wait_for_refit()

    def _score(self, block: Block, items: Tensor, series: dict[str, Tensor]) -> None:
        utilities, capacity = block.utilities, self.environment.capacity
        positions = self.environment.positions
        rewards = torch.ones_like(utilities) if block.rewards is None else block.rewards

        def shown(indices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            log_odds = self._log_odds(utilities, block.groups, indices)
            return log_odds, offered(rewards, indices), indices >= 0

        def revenue_with(beliefs: Tensor) -> Tensor:
            given, similarity = (beliefs, block.rewards, capacity), self.environment.similarity
            offer = best_assortment(
                *given, positions=positions, groups=block.groups, similarity=similarity
            )
            return expected_revenue(*shown(offer))

        best, blind = revenue_with(utilities), revenue_with(torch.zeros_like(utilities))
        earned = expected_revenue(*shown(items))
        series |= {"revenue": earned, "optimal_revenue": best}
        series["reward_variance"] = revenue_variance(*shown(items))
        if block.scores is not None:
            existing = by_existing_model(block.scores, block.rewards, capacity)
            series["existing_model_revenue"] = expected_revenue(*shown(existing))
        gains = (best - earned).relu(), (best - blind).relu(), earned, best
        spreads = {}
        for name, gain in zip(_TOTALS, gains, strict=True):
            cumulative = self.totals[name] + gain.cumsum(0)
            self.totals[name] = cumulative[-1]
            if name.endswith("regret"):
                series[name], spreads[f"{name}_std"] = cumulative, _spread(cumulative)
        for name, values in ({name: v.mean(-1) for name, v in series.items()} | spreads).items():
            if name not in self.metrics:
                self.metrics[name] = torch.full((self.horizon,), torch.nan, dtype=torch.float64)
            self.metrics[name][self.round : self.round + len(values)] = values

    def _first_run(
        self, block: Block, items: Tensor, choices: Tensor, propensities: Tensor | None
    ) -> dict[str, Tensor]:
        """A row for each item shown, in slot order; with `propensities`, the others too."""
        step, slot = (items[:, 0] >= 0).nonzero(as_tuple=True)
        item, extra = items[step, 0, slot], {}
        if propensities is not None:
            unshown = torch.ones_like(block.utilities[:, 0], dtype=torch.bool)
            unshown[step, item] = False
            steps, others = unshown.nonzero(as_tuple=True)
            chances = pad(propensities[step, 0, slot], (0, len(others)), value=torch.nan)
            step, item = torch.cat([step, steps]), torch.cat([item, others])
            slot = pad(slot, (0, len(others)), value=-1)
            extra = {"shown": (slot >= 0).long(), "propensity": chances}
        if self.environment.positions is not None:
            extra["position"] = slot + 1
        given = {"score": block.scores, "id": block.ids, "group": block.groups}
        extra |= {name: part[step, 0, item] for name, part in given.items() if part is not None}
        extra |= {} if block.user is None else {"user": block.user[step, 0]}
        rewards = torch.ones(len(item)) if block.rewards is None else block.rewards[step, 0, item]
        chosen = (item == choices[step, 0]).long()
        rows = {"round": self.round + step + 1, "item": item, "choice": chosen, "reward": rewards}
        rows |= extra | {"features": block.features[step, 0, item]}
        order = step.argsort(stable=True)
        return {name: values[order] for name, values in rows.items()}


def _spread(values: Tensor) -> Tensor:
    """The sample standard deviation over runs; zero for a single run."""
    return values.std(-1, correction=min(values.shape[-1] - 1, 1))
