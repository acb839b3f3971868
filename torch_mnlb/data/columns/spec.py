"""What a model reads from a table, as its agent remembers it."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace

from torch_mnlb.agents import Agent, LinearAgent
from torch_mnlb.data.columns.layout import Layout, listed
from torch_mnlb.data.columns.schema import Schema
from torch_mnlb.model.terms import Terms


@dataclass(frozen=True)
class ModelSpec:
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
    users: bool = False
    groups: bool = False
    products: int = 0  # so many features, the last of the fit, came from `data.context`

    @classmethod
    def of(cls, agent: Agent, layout: Layout) -> "ModelSpec":
        """What the agent remembers, or else its numeric `layout.features` in their order."""
        names, stored = listed(layout.features), agent.metadata
        if "schema" not in stored:
            if not isinstance(agent, LinearAgent):
                raise TypeError(
                    f"tables need a linear agent, or one from fit; got a {type(agent).__name__}"
                )
            if len(names) != agent.dim:
                raise ValueError(
                    f"the agent has no feature names: list its {agent.dim} columns in data.features"
                )
            stored = {"schema": asdict(Schema.numeric(names))}
        schema, others = Schema(**stored["schema"]), dict(stored.get("terms", {}))
        if isinstance(agent, LinearAgent):
            schema = _for_linear_agent(schema, agent, layout)
        known = {*schema.columns, *others.get("dropped", ())}
        if not all(term in known or known.issuperset(term.split(":")) for term in names):
            raise ValueError(f"the agent's features are {schema.names}; leave data.features out")
        if "terms" not in stored and agent.takes_scores_and_ids:  # it learned some other way
            others = {"item_effects": layout.item is not None, "scores": layout.score is not None}
            others |= {"users": layout.user is not None, "groups": layout.group is not None}
            others["slots"] = [] if agent.slot_effects is None else [*range(1, agent.capacity + 1)]
        context = others.pop("context", None)
        return cls(schema, **others, context=context and Schema(**context))

    def stored(self) -> dict[str, object]:
        spec = asdict(self)
        return {"schema": spec.pop("schema"), "terms": spec}

    @property
    def terms(self) -> Terms:
        return Terms.of(len(self.schema.features), self.scores, len(self.slots), self.groups)

    def term_names(self, form: str = "{}") -> list[str]:
        """One for each entry of θ. Those that are not features are put into `form`."""
        slots = [form.format(f"slot {value:g}") for value in self.slots[1:]]
        score, similarity, level = ([form.format(n)] for n in ("score", "similarity", "intercept"))
        others = {"score": score, "slots": slots, "similarity": similarity, "level": level}
        return self.terms.labels(features=self.schema.names, **others)

    @property
    def columns(self) -> list[str]:
        user = [*self.context.columns, *self.context.levels] if self.context else []
        return [*self.schema.columns, *user]

    def keyed_columns(self, layout: Layout) -> list[str]:
        """The columns that the model reads besides `columns`, as `layout` names them."""
        needs = (layout.score, self.scores), (layout.user, self.users), (layout.group, self.groups)
        return [name for name, needed in needs if needed and name is not None]

    @property
    def labels(self) -> list[str]:
        """The columns that must be read as text."""
        schemas = [self.schema, *([self.context] if self.context else [])]
        return [name for schema in schemas for name in (*schema.levels, *schema.texts)]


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
