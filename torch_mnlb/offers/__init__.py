"""What passes between an agent and its caller: requests, offers and answers."""

from torch_mnlb.offers.answers import Answers
from torch_mnlb.offers.indices import offered_rows
from torch_mnlb.offers.offer import Offer
from torch_mnlb.offers.request import GIVEN, Call, Given, Ragged, Request, given_in

__all__ = [
    "GIVEN",
    "Answers",
    "Call",
    "Given",
    "Offer",
    "Ragged",
    "Request",
    "given_in",
    "offered_rows",
]
