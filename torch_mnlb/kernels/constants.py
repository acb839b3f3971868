"""Numbers on which a round in torch and the same round in a kernel must agree."""

# Squares of anything below this can be summed for ever, even in float32.
MAX_MAGNITUDE = 1e12

# Where no guarantee asks for a step a round, this many rounds that arrive together share one.
POOLED_ROUNDS = 32

# Dinkelbach's levels are set just above the revenue reached. At the revenue itself, an item with a
# huge utility and a low reward would tie with it and end the search early.
MARGIN = 1e-13
# The first level, as a share of the top reward. Every value is correct; this one saves passes.
FIRST_LEVEL = 0.65

# A round's certified bound is made again at these ages, when the set is smaller.
REVISIT_AGES = (4, 16, 64, 256, 1024)

# An offer that meets the guard's test but for rounding is not overruled.
TOLERANCE = 1e-12
# Each pass tightens a bound that is valid already.
SWAP_PASSES, JOINT_PASSES = 4, 8
JOINT_DAMPING = 0.25
# Beyond this utility, rounding in exp(u)·r could exceed the gains that are being bounded.
LARGEST_SWAP_UTILITY = 20.0
