"""What a model reads from a table."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from torch_mnlb.data.columns.layout import Layout
from torch_mnlb.data.columns.schema import Schema
from torch_mnlb.model.terms import Terms


@dataclass(frozen=True)
class ModelSpec:
    """All that a model reads from a table.

    Attributes:
        slots: the values of the position column, in the order of the slots.
        context: for a taste model, the user's numeric features, and in `levels` their ids.
        none_rows: whether a row for "none" is the outside option.
        dropped: features that only marked those rows.
        products: how many features, the last of the fit, came from `data.context`.
    """

    schema: Schema
    item_effects: bool = False
    scores: bool = False
    slots: Sequence[float] = ()
    context: Schema | None = None
    none_rows: bool = False
    dropped: Sequence[str] = field(default_factory=list)
    users: bool = False
    groups: bool = False
    products: int = 0

    @property
    def terms(self) -> Terms:
        return Terms.of(len(self.schema.features), self.scores, len(self.slots), self.groups)

    def term_names(self, form: str = "{}") -> list[str]:
        """One for each entry of θ. Those that are not features are put into `form`."""
        slots = [form.format(f"slot {value:g}") for value in self.slots[1:]]
        score, similarity, level = ([form.format(n)] for n in ("score", "similarity", "intercept"))
        others = {"score": score, "slots": slots, "similarity": similarity, "level": level}
        others["score_level"] = [form.format("score level")]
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
