"""Input checks. They only say whether input is fine; the reference words the error."""

from torch_mnlb._arrays import Array
from torch_mnlb.kernels.groups import AnswerArrays
from torch_mnlb.kernels.jit import kernel

# Within these, exp(utility)·reward neither overflows nor underflows.
LARGEST_UTILITY = 250.0
LARGEST_REWARD = 1e100


@kernel
def read_request(rewards: Array, mask: Array, row: int, payoffs: Array, shown: Array) -> bool:
    """Fill in one request's rewards and mask, with their defaults."""
    fine = True
    for i in range(len(shown)):
        shown[i] = mask[row, i] if len(mask) else True
        payoffs[i] = (rewards[row, i] if len(rewards) else 1.0) if shown[i] else 0.0
        size = abs(payoffs[i])
        fine &= (size == 0) | ((size > 1 / LARGEST_REWARD) & (size < LARGEST_REWARD))
    return fine


@kernel
def rows_within(features: Array, shown: Array, limit: float) -> bool:
    """Whether each shown row is finite, with a norm below `limit`."""
    for i in range(len(features)):
        total = 0.0
        for j in range(features.shape[1]):
            total += features[i, j] * features[i, j]
        if shown[i] and not total < limit * limit:
            return False
    return True


@kernel
def copy_offered(features: Array, items: Array, offered: Array) -> None:
    for slot in range(len(items)):
        for j in range(features.shape[1]):
            offered[slot, j] = features[items[slot], j] if items[slot] >= 0 else 0.0


@kernel
def _of_offered(values: Array, items: Array, offered: Array) -> None:
    for row in range(len(values)):
        for slot in range(items.shape[2]):
            item = items[row, 0, slot]
            offered[row, slot] = values[row, item] if item >= 0 else 0


@kernel
def gather(
    features: Array, given: tuple[Array, ...], items: Array, rows: Array, offered: tuple[Array, ...]
) -> None:
    """Copy the features of the first draw's `items`, and what else is `given` for each."""
    for row in range(len(features)):
        copy_offered(features[row], items[row, 0], rows[row])
    _of_offered(given[0], items, offered[0])
    _of_offered(given[1], items, offered[1])
    _of_offered(given[2], items, offered[2])
    _of_offered(given[3], items, offered[3])


@kernel
def repeats_an_id(ids: Array, items: Array) -> bool:
    for row in range(len(ids)):
        for draw in range(items.shape[1]):
            offer = items[row, draw]
            for slot in range(len(offer)):
                for other in range(slot if offer[slot] >= 0 else 0):
                    if ids[row, offer[slot]] == ids[row, offer[other]]:
                        return True
    return False


@kernel
def chosen_slot(answers: AnswerArrays, row: int) -> int:
    """The chosen option of an offer, which is K for nothing, or -1 if it was not open."""
    items, choice, empty = answers.items[row], answers.choice[row], True
    for slot in range(len(items)):
        empty &= items[slot] < 0
        if items[slot] == choice and choice >= 0:
            return slot
    return len(items) if choice == -1 and (answers.outside_option or empty) else -1


@kernel
def answered_slots(answers: AnswerArrays, limit: float, slots: Array) -> bool:
    """Find the chosen option of each offer. Rows must be below `limit`."""
    for row in range(len(slots)):
        slots[row] = chosen_slot(answers, row)
        if slots[row] < 0 or not rows_within(answers.features[row], answers.items[row] >= 0, limit):
            return False
    return True


@kernel
def design_row(features: Array, item: int, row: Array) -> None:
    """As `Terms.design`, for the features and, if `row` has room for it, the level."""
    for j in range(len(row)):
        row[j] = features[item, j] if j < features.shape[1] else 1.0
