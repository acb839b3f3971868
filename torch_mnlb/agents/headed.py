"""What agents share that run raw inputs through a module, and leave the offer to a linear head."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Unpack

from torch import Tensor, nn

from torch_mnlb import _checks as checks
from torch_mnlb._archives import Recipe
from torch_mnlb._host import refuse_tracing
from torch_mnlb.agents.adaptive import knows
from torch_mnlb.agents.raw_request import RawRequest
from torch_mnlb.core.agent import Agent, exclusive
from torch_mnlb.core.checking import check_rewards
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.encoders.inputs import Inputs, each
from torch_mnlb.encoders.learned import REBUILDABLE
from torch_mnlb.exploration import Intervals
from torch_mnlb.functional import Rules
from torch_mnlb.offers import GIVEN, Given, Offer, given_in, offered_rows
from torch_mnlb.offers.indices import checked_items


class SelectOptions(Given, total=False):
    """The keywords of a linear agent's `select`."""

    rules: Rules | None
    propensities: bool | int


class Headed(Agent):
    """A subclass defines `_request` and `_for_head`, and how it learns."""

    head: LinearAgent
    encoders: nn.ModuleList  # One module for each learner.

    def _hold(self, module: nn.Module, head: LinearAgent, is_trained: bool = True) -> None:
        self.head, self.capacity, self.outside_option = head, head.capacity, head.outside_option
        self.takes_scores_and_ids, self._is_trained = head.takes_scores_and_ids, is_trained
        self.supports = head.supports & {"baskets", "revisions"}
        copies = (copy.deepcopy(module) for _ in range(1, math.prod(self.batch_shape)))
        self.encoders = nn.ModuleList([module, *(copies if is_trained else ())])

    @property
    def slot_effects(self) -> Tensor | None:
        return self.head.slot_effects

    @property
    def similarity(self) -> Tensor | None:
        return self.head.similarity

    @exclusive
    def select(
        self,
        /,
        inputs: Inputs,
        rewards: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        context: Inputs | None = None,
        **options: Unpack[SelectOptions],
    ) -> Offer:
        """As for the head, with raw `inputs` `[..., N, *item]` and `context` `[..., *user]`."""
        refuse_tracing()
        if rewards is not None:
            check_rewards(self)
        request = self._request(inputs, context, rewards, mask, given := given_in(options))
        features, given = self._for_head(request, given)
        others = {key: value for key, value in options.items() if key not in GIVEN}
        offer = checks.passed_on(self.head.select, features, rewards, mask, **given, **others)
        return self._with_inputs(offer, request)

    @exclusive
    def offer_from_items(
        self,
        /,
        inputs: Inputs,
        items: Tensor,
        *,
        context: Inputs | None = None,
        **given: Unpack[Given],
    ) -> Offer:
        """`Offer.from_items` for raw inputs."""
        rank = checks.indices("items", items, self.device).dim()
        request = self._request(inputs, context, None, None, given, rank)
        shown = checked_items(items, request.shown.shape, self.device)
        features, given = self._for_head(request, given)
        return self._with_inputs(Offer.from_items(features, shown, **given), request)

    @exclusive
    def predict(
        self, /, inputs: Inputs, *, context: Inputs | None = None, **given: Unpack[Given]
    ) -> Intervals:
        """The mean, lower and upper utilities `[..., N]` of raw inputs as `select` takes them."""
        features, given = self._for_head(self._request(inputs, context, None, None, given), given)
        return self.head.predict(features, **given)

    @exclusive
    def offer_probabilities(
        self,
        /,
        inputs: Inputs,
        rewards: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        context: Inputs | None = None,
        rules: Rules | None = None,
        samples: int = 1000,
        **given: Unpack[Given],
    ) -> Tensor:
        """Each item's probability `[..., N]` of being offered, for the arguments of `select`."""
        request = self._request(inputs, context, rewards, mask, given)
        features, given = self._for_head(request, given)
        asked = features, rewards, mask
        return self.head.offer_probabilities(*asked, rules=rules, samples=samples, **given)

    def knows(self, ids: Tensor) -> Tensor:
        return knows(self.head, ids)

    def warm_up_kernels(self) -> None:
        self.head.warm_up_kernels()

    def named_modules(
        self, memo: set[nn.Module] | None = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Module]]:
        """A parent does not see the encoders, since its DDP would wait for their gradients."""
        for name, module in super().named_modules(memo, prefix, remove_duplicate):
            if not prefix or not name.startswith(f"{prefix}.encoders"):
                yield name, module
            elif memo is not None:
                memo.discard(module)  # The parent may hold the same one, and train it too.

    def _with_inputs(self, offer: Offer, request: RawRequest) -> Offer:
        if not self._is_trained:
            return offer
        inputs = each(lambda v: offered_rows(v.detach(), offer.items.to(v.device)), request.items)
        context = {name: value.detach().clone() for name, value in request.context.items()}
        return replace(offer, inputs=inputs, context=context)

    def _request(
        self,
        inputs: Inputs,
        context: Inputs | None,
        rewards: Tensor | None,
        mask: Tensor | None,
        given: Given,
        rank: int | None = None,
    ) -> RawRequest:
        """`rank` is the number of dimensions `[..., N]`, where the caller knows it."""
        raise NotImplementedError

    def _for_head(self, request: RawRequest, given: Given) -> tuple[Tensor, Given]:
        """The features `[..., N, d]` and the keywords that the head gets."""
        raise NotImplementedError

    def _offered(self, offer: Offer) -> RawRequest:
        if not offer.inputs:
            raise ValueError("offer holds no raw inputs; make it with select or offer_from_items")
        return RawRequest(offer.inputs, offer.context, offer.items >= 0).checked()

    def _recipe(self) -> Recipe:
        name = type(module := self.encoders[0]).__name__
        known = REBUILDABLE.get(name) is type(module)
        arguments = vars(module).get("_arguments", {}) if known else None
        return super()._recipe() | {"encoder": {"class": name, "arguments": arguments}}
