"""Replicas of one agent under `torch.distributed`."""

import json
from collections.abc import Callable

import torch
import torch.distributed as dist
from torch import Tensor

from torch_mnlb._randomness import RandomSource
from torch_mnlb.agents import Agent, NeuralLinear, Offer
from torch_mnlb.core.checking import check_revision, single_choices
from torch_mnlb.offers.feedback import Choice, Ranking, is_basket

__all__ = ["revise", "update"]

# To free these, gloo's thread needs the GIL. Older torch holds that while `destroy_process_group`
# waits for the thread, so we keep the last call's tensors alive, or the two could deadlock.
_LAST_SENT: list[Tensor] = []


def update(
    agent: Agent,
    offer: Offer | None = None,
    choice: Tensor | int | None = None,
    group: "dist.ProcessGroup | None" = None,
    *,
    ranking: Ranking = None,
) -> None:
    """Learn from the feedback of all ranks, in rank order, so that replicas stay identical.

    Every rank must call this, with no offer if it has nothing new. If one rank's feedback is
    refused, all ranks raise and none learns.

    Args:
        offer, choice, ranking: this rank's feedback, as for `agent.update`.
        group: the process group of the replicas; by default all ranks.
    """
    _share(agent, agent.update, offer, choice, group, ranking)


def revise(
    agent: Agent,
    offer: Offer | None = None,
    choice: Tensor | int | None = None,
    group: "dist.ProcessGroup | None" = None,
) -> None:
    """As `update`, for `agent.revise`."""
    check_revision(agent)
    _share(agent, agent.revise, offer, choice, group)


def _share(
    agent: Agent,
    learn: Callable[..., None],
    offer: Offer | None,
    choice: Choice,
    group: "dist.ProcessGroup | None",
    ranking: Ranking = None,
) -> None:
    if not dist.is_initialized():
        raise ValueError("no process group: call torch.distributed.init_process_group first")
    sources = [module for module in agent.modules() if isinstance(module, RandomSource)]
    message: dict[str, object] = {"draws": [int(source.draws) for source in sources]}
    try:
        if offer is not None or choice is not None or ranking is not None:
            message |= _feedback(agent, offer, choice, ranking)  # type: ignore[arg-type]
    except (TypeError, ValueError) as error:
        message["error"] = str(error)
    texts = _gather(json.dumps(message), _carrier(agent, group), group)
    messages = [json.loads(text) for text in texts]
    for rank, received in enumerate(messages):
        if "error" in received:
            raise ValueError(f"rank {rank}: {received['error']}")
    for received in messages:
        if "offer" in received:
            answered = Offer.from_json(received["offer"])
            given = torch.tensor(received["values"], dtype=torch.long, device="cpu").view(
                received["shape"]
            )
            if received["kind"] == "ranking":
                learn(answered, ranking=given)
            else:
                learn(answered, given > 0 if received["kind"] == "basket" else given)
            if isinstance(agent, NeuralLinear):  # All replicas swap encoders at the same round.
                agent.wait_for_refit()
    for index, source in enumerate(sources):
        source.draws.fill_(max(received["draws"][index] for received in messages))


def _feedback(agent: Agent, offer: Offer, choice: Choice, ranking: Ranking) -> dict[str, object]:
    """As plain values, once the agent is known to take it."""
    kind = "ranking" if ranking is not None else "basket" if is_basket(choice) else "choice"
    singles = (offer, choice) if kind == "choice" else single_choices(agent, offer, choice, ranking)
    agent.check_answer(*singles[:2])
    given = torch.as_tensor(choice if ranking is None else ranking)
    return {"offer": offer.to_json(), "values": given.tolist(), "shape": given.shape, "kind": kind}


def _carrier(agent: Agent, group: "dist.ProcessGroup | None") -> torch.device:
    """A device that the group has a back end for, which NCCL has not for the CPU."""
    kinds = [entry.split(":")[0] for entry in dist.get_backend_config(group).split(",")]
    if "cpu" in kinds:
        return torch.device("cpu")
    return agent.device if agent.device.type in kinds else torch.device(kinds[0])


def _gather(text: str, device: torch.device, group: "dist.ProcessGroup | None") -> list[bytes]:
    """Every rank's text. `all_gather_object` would unpickle what other ranks send."""
    payload = torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8).to(device)
    longest = torch.tensor([len(payload)], device=device)
    dist.all_reduce(longest, dist.ReduceOp.MAX, group)
    payload = torch.nn.functional.pad(payload, (0, int(longest) - len(payload)), value=ord(" "))
    parts = [torch.empty_like(payload) for _ in range(dist.get_world_size(group))]
    dist.all_gather(parts, payload, group)
    _LAST_SENT[:] = longest, payload, *parts
    return [part.cpu().numpy().tobytes() for part in parts]
