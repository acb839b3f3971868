"""The prior of `estimators.adaptive`, for one run."""

from torch_mnlb.kernels.groups import Array
from torch_mnlb.kernels.jit import kernel

# Places in the array of constants. A spread's second place holds its value beside scores.
LEVEL, FEATURE, ITEM, ITEM_RANGE, TRUST, SLOT, GUESS_WEIGHT, YARDSTICK = 0, 2, 4, 6, 8, 9, 10, 11
LOSS_MEMORY, SETTLED, MOST_STEPS, LARGEST_ITEM_MOVE = 12, 13, 14, 15


@kernel
def feature_scales(moments: Array, count: float, origin: Array, centred: bool, out: Array) -> None:
    """`Moments.scales`."""
    varied = 0
    for j in range(len(out)):
        mean = moments[0, j] / max(count, 1.0)
        out[j] = max(moments[2, j] / max(count, 1.0) - mean * mean, 0.0)
        out[j] += 0.0 if centred else (origin[j] + mean) ** 2
        varied += out[j] > 0
    for j in range(len(out)):
        typical = moments[2, j] / moments[1, j] if moments[1, j] else 0.0
        out[j] = max(varied * out[j], typical * typical)


@kernel
def add_moments(moments: Array, features: Array, item: int, score: float, origin: Array) -> None:
    for j in range(len(origin)):
        shifted = (features[item, j] if j < features.shape[1] else score) - origin[j]
        moments[0, j] += shifted
        moments[1, j] += abs(shifted)
        moments[2, j] += shifted * shifted


@kernel
def feature_variance(signal: Array, scored: int, constants: Array) -> float:
    weight = constants[GUESS_WEIGHT]
    return (signal[0] + weight * constants[FEATURE + scored] ** 2) / (signal[1] + weight)


@kernel
def item_variance(sums: Array, scored: int, constants: Array) -> float:
    weight = constants[GUESS_WEIGHT] / constants[YARDSTICK] ** 2
    variance = (sums[0] + weight * constants[ITEM + scored] ** 2) / (sums[1] + weight)
    return min(max(variance, constants[ITEM_RANGE] ** 2), constants[ITEM_RANGE + 1] ** 2)
