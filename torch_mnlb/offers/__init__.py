"""What passes between an agent and its caller: requests, offers and answers."""

from torch_mnlb.offers.answers import Answers
from torch_mnlb.offers.indices import offered_rows
from torch_mnlb.offers.offer import Offer
from torch_mnlb.offers.request import Call, Ragged, Request

__all__ = ["Answers", "Call", "Offer", "Ragged", "Request", "offered_rows"]
