"""Small encoders that are trained on choices."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from torch_mnlb import _checks as checks
from torch_mnlb._state import Rebuildable


class MLP(Rebuildable):
    """A multilayer perceptron from items `[rows, item_dim]` to features `[rows, dim]`.

    A context `[rows, context_dim]` is joined to its item. `hidden` lists the layers' widths.
    """

    def __init__(
        self,
        item_dim: int,
        dim: int = 16,
        hidden: Sequence[int] = (64, 64),
        context_dim: int = 0,
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        self.context_dim = checks.integer("context_dim", context_dim, 0)
        inputs = checks.integer("item_dim", item_dim) + context_dim
        sizes = [inputs, *(checks.integer("hidden", size) for size in hidden)]
        self.layers = nn.Sequential()
        for fan_in, fan_out in pairwise(sizes):
            self.layers.extend([nn.Linear(fan_in, fan_out), nn.SiLU(), nn.Dropout(dropout)])
        self.layers.append(nn.Linear(sizes[-1], checks.integer("dim", dim)))
        for layer in self.layers:
            if isinstance(layer, nn.Linear):
                # torch's default shrinks the signal at each layer, which leaves features near zero.
                nn.init.kaiming_normal_(layer.weight)

    def forward(self, items: Tensor, context: Tensor | None = None) -> Tensor:
        if self.context_dim and context is not None:
            items = torch.cat([items, context], -1)
        features: Tensor = self.layers(items)
        return features


class TwoTower(Rebuildable):
    """item · (1 + user), elementwise: a head on top weighs the item and its match with the user.

    With `skip`, the item's input and its dot product with the start of the context are appended.
    That suits a context which is a profile in the item's own space.

    Items are `[rows, item_dim]` and contexts `[rows, context_dim]`. Each tower is an `MLP` to
    `dim`.
    """

    def __init__(
        self,
        item_dim: int,
        context_dim: int,
        dim: int = 16,
        hidden: Sequence[int] = (64,),
        dropout: float = 0.0,
        skip: bool = False,
    ) -> None:
        super().__init__()
        least = item_dim if skip else 1
        checks.integer("context_dim, the size of a user's input,", context_dim, least)
        self.skip = skip
        self.item_tower = MLP(item_dim, dim, hidden, dropout=dropout)
        self.user_tower = MLP(context_dim, dim, hidden, dropout=dropout)

    def forward(self, items: Tensor, context: Tensor) -> Tensor:
        return self.combine(items, self.encode_context(context))

    def encode_context(self, context: Tensor) -> Tensor:
        return torch.cat([context, self.user_tower(context)], -1)

    def combine(self, items: Tensor, users: Tensor) -> Tensor:
        features = self.item_tower(items)
        features = features * (1 + users[..., -features.shape[-1] :])
        if not self.skip:
            return features
        match = (items * users[..., : items.shape[-1]]).sum(-1, keepdim=True)
        return torch.cat([features, items, match], -1)


class Taste(Rebuildable):
    """An item's features x, and then the utility xᵀf(user) that this user's own taste adds.

    After TasteNet (Han, Pereira, Ben-Akiva and Zegras). The context is a dict of `numbers`
    `[rows, context_dim]` and `codes` `[rows, len(categories)]`, in which 0 is a stranger. f is a
    linear map and a small network of the numbers, plus a vector for each code.
    """

    item_mean: Tensor
    item_scale: Tensor
    user_mean: Tensor
    user_scale: Tensor

    def __init__(
        self, item_dim: int, context_dim: int, categories: Sequence[int] = (), hidden: int = 8
    ) -> None:
        super().__init__()
        size = checks.integer("item_dim", item_dim) + 1  # The last taste shifts the base rate.
        hidden = checks.integer("hidden", hidden, 0) if context_dim else 0
        self.tables = nn.ParameterList(torch.zeros(count + 1, size) for count in categories)
        self.inner = nn.Parameter(torch.randn(context_dim + 1, hidden) / (context_dim + 1) ** 0.5)
        self.outer = nn.Parameter(torch.zeros(context_dim + hidden, size))
        for name, width in (("item", item_dim), ("user", context_dim)):
            self.register_buffer(f"{name}_mean", torch.zeros(width))
            self.register_buffer(f"{name}_scale", torch.ones(width))
        self.double()  # Features come in any units.

    def standardise(self, items: Tensor, users: Tensor, centre: bool) -> None:
        """Take the units from a log's rows, so that one penalty suits all weights."""
        for name, rows in (("item", items), ("user", users)):
            if rows.numel():
                scale = rows.std(0, correction=0)
                self.get_buffer(f"{name}_scale").copy_(torch.where(scale > 0, scale, 1))
                self.get_buffer(f"{name}_mean").copy_(rows.mean(0) * (centre or name == "user"))

    def switch_off(self) -> None:
        """Make everybody's taste the same, for good."""
        for part in self.requires_grad_(False).parameters():
            part.zero_()

    def standardised(self, items: Tensor) -> Tensor:
        return (items - self.item_mean) / self.item_scale

    def encode_context(self, context: Mapping[str, Tensor]) -> Tensor:
        numbers = (context["numbers"] - self.user_mean) / self.user_scale
        hidden = torch.tanh(numbers @ self.inner[:-1] + self.inner[-1])
        shifts = torch.cat([numbers, hidden], -1) @ self.outer
        for table, codes in zip(self.tables, context["codes"].unbind(-1), strict=True):
            shifts = shifts + nn.functional.embedding(codes, table)
        return shifts

    def forward(self, items: Tensor, context: Mapping[str, Tensor]) -> Tensor:
        return self.combine(items, self.encode_context(context))

    def combine(self, items: Tensor, shifts: Tensor) -> Tensor:
        slopes, level = shifts[..., :-1], shifts[..., -1:]
        taste = (self.standardised(items) * slopes).sum(-1, keepdim=True) + level
        return torch.cat([items, taste], -1)


class Ranker(MLP):
    """An `MLP` from items `[R, N, item_dim]` and a context `[R, context_dim]` to `[R, N]`.

    It starts by giving every item the same utility.
    """

    def __init__(self, item_dim: int, hidden: Sequence[int] = (64,), context_dim: int = 0) -> None:
        super().__init__(item_dim, 1, hidden, context_dim)
        for part in self.layers[-1].parameters():
            nn.init.zeros_(part)

    def forward(self, items: Tensor, context: Tensor | None = None) -> Tensor:
        each = None if context is None else context.unsqueeze(-2).expand(*items.shape[:-1], -1)
        return super().forward(items, each).squeeze(-1)


# The encoders that a saved agent can rebuild without being handed an instance.
REBUILDABLE = {kind.__name__: kind for kind in (MLP, Ranker, Taste, TwoTower, nn.Identity)}
