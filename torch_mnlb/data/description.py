"""What an agent remembers about tables. This is the one reader and writer of it in `metadata`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import TypedDict

from torch_mnlb._checks import passed_on
from torch_mnlb._files import Section, section
from torch_mnlb.agents import Agent, LinearAgent
from torch_mnlb.data.columns.layout import Layout, listed
from torch_mnlb.data.columns.schema import Schema
from torch_mnlb.data.columns.spec import ModelSpec
from torch_mnlb.migrations import format_2, format_3


class StoreKeys(TypedDict, total=False):
    """What a store needs to read a request, besides the columns of a log."""

    text_model: str
    image_model: str
    decimal: str
    capacity: int
    features: list[str]
    required: list[str]  # The keys whose columns every request must have.
    items: str | None  # An item table, as JSON.
    own_inputs: bool  # Whether each process brings a function that makes the agent's inputs.
    log: dict[str, str]  # The names of the log's own columns.


@dataclass(frozen=True)
class Description:
    """Each field is empty until a simulation, a fit or a store has set it.

    Attributes:
        schema: how columns become the agent's features.
        spec: that schema, with the model's other terms.
        columns: the keys of the log, which later calls inherit.
        learned, last_offer_learned: sketches of the logs that were learned, and the last of a
            store's offers. By these, a log is recognised if it comes again.
        mixed_rounds: those of its fit, if that was a mixed logit.
    """

    schema: Schema | None = None
    spec: ModelSpec | None = None
    columns: Mapping[str, object] = field(default_factory=dict)
    learned: Sequence[Sequence[int]] = ()
    last_offer_learned: int = 0
    forced_choice_is_a_guess: bool = False
    mixed_rounds: int = 0
    serving: StoreKeys = field(default_factory=StoreKeys)

    @classmethod
    def of(cls, agent: Agent) -> "Description":
        stored, spec = agent.metadata, None
        schema = _schema(section(stored, "schema"))
        if schema is not None and (terms := section(stored, "terms")):
            terms = terms | {"context": _schema(section(terms, "context"))}
            spec = passed_on(ModelSpec, schema, **terms)
        return passed_on(cls, schema, spec, **{key: stored[key] for key in _PLAIN if key in stored})

    def write_to(self, agent: Agent) -> None:
        """Store the fields that are not empty. All other metadata stay, the user's own included."""
        stored = {key: getattr(self, key) for key in _PLAIN if getattr(self, key)}
        if self.spec is not None:
            terms = asdict(self.spec)
            stored |= {"schema": terms.pop("schema"), "terms": terms}
        elif self.schema is not None:
            stored["schema"] = asdict(self.schema)
        agent.metadata = agent.metadata | stored


_PLAIN = (
    "columns",
    "learned",
    "last_offer_learned",
    "forced_choice_is_a_guess",
    "mixed_rounds",
    "serving",
)


def _schema(stored: Section) -> Schema | None:
    return passed_on(Schema, **format_3.schema(format_2.schema(stored))) if stored else None


def spec_of(agent: Agent, layout: Layout) -> ModelSpec:
    """What the agent reads from a table: as it remembers, or else the numeric `layout.features`."""
    names, known = listed(layout.features), Description.of(agent)
    if known.schema is None and not isinstance(agent, LinearAgent):
        raise TypeError(
            f"tables need a linear agent, or one from fit; got a {type(agent).__name__}"
        )
    spec = known.spec or ModelSpec(known.schema or Schema.numeric(names))
    if isinstance(agent, LinearAgent):
        if known.schema is None and len(names) != agent.dim:
            raise ValueError(
                f"the agent has no feature names: list its {agent.dim} columns in data.features"
            )
        spec = replace(spec, schema=_for_linear_agent(spec.schema, agent, layout))
    read = {*spec.schema.columns, *spec.dropped}
    if not all(term in read or read.issuperset(term.split(":")) for term in names):
        raise ValueError(f"the agent's features are {spec.schema.names}; leave data.features out")
    if known.spec is not None or not agent.takes_scores_and_ids:
        return spec
    # This agent has not learned from a table, so it gets whatever the keys name.
    slots = [] if agent.slot_effects is None else [*range(1, agent.capacity + 1)]
    spec = replace(spec, item_effects=layout.item is not None, scores=layout.score is not None)
    users, groups = layout.user is not None, layout.group is not None
    return replace(spec, users=users, groups=groups, slots=slots)


def _for_linear_agent(schema: Schema, agent: LinearAgent, layout: Layout) -> Schema:
    """With the features that `with_features` added, and the empty cells that the agent can take."""
    if lacking := agent.dim - len(schema.features):
        new = [name for name in listed(layout.features) if name not in schema.columns]
        if len(new) != lacking:
            raise ValueError(
                f"the agent has {lacking} feature(s) after {schema.names}; name their columns in "
                "data.features"
            )
        schema = schema.with_features(Schema.numeric(new).features)
    if "unknowns" not in agent.supports:
        return schema
    as_they_are = dict.fromkeys([*schema.columns, *listed(layout.score)], math.nan)
    return replace(schema, means=as_they_are | dict(schema.means))
