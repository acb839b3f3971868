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

# The rest is `Adaptive`'s, picked on the tuning seeds of experiments/adaptive.py and live.py.

# A value counts less beyond CLIP standard deviations, and at WILD times that not at all.
CLIP, WILD = 8.0, 4.0
LARGEST_PENALTY = 20.0  # Such values take at most this off an item's utility.
NO_LIMIT = 2 * MAX_MAGNITUDE
SHARES_MEMORY = 1000.0  # Unknown and clipped shares are averaged over so many answers.

# Prior standard deviations of a utility's parts: without an existing model's scores, and with them.
LEVEL_SPREAD = (3.0, 1.5)
FEATURE_SPREAD = (1.5, 0.5)
ITEM_SPREAD = (0.7, 0.3)
TAIL_FREEDOM = 3  # Exploration draws from Student's t with these degrees of freedom.
# An id's effect is drawn from so far above its mean, and this closely. Among many ids, draws about
# the mean mostly add noise.
ID_OPTIMISM, ID_NOISE = 1.0, 0.25
ID_BOLDNESS = 1.4

MOST_SIMILAR = 0.95  # Beyond this, the least difference between look-alikes would decide all.
# How scores are read. Only probabilities and skewed values go through a logarithm.
LOGITS, PROBABILITIES, SKEWED, RANKS, OTHER = range(5)
WIDEST_LOGITS, LARGEST_LOGIT = 13.0, 20.0  # The first limits the distance of the outer deciles.
NEAREST_TO_ONE = 1e-7  # A probability counts as at least this far below 1.

WILD_REWARD = 8.0  # A reward is wild beyond so many times the median of its request.
# Wild rewards share a record of sales if they lie in the same quarter of an octave.
BANDS, BANDS_AN_OCTAVE = 256, 4
# Between these numbers of expected sales with none made, a wild reward falls to the median.
DROUGHT = (2.0, 5.0)
SALE_CREDIT, MOST_CREDIT = 20.0, 60.0  # A sale outweighs so many expected ones.
LEAST_EXPECTED = 1 / 8  # A wild item is expected to sell at least this often, beside the others.

SCATTER = 0x9E3779B97F4A7C15  # The multiplier that hashes ids.

# Answers that arrive together share a step, up to this many offered items.
POOLED_ITEMS = 40
# Newton's method stops once a step moves no offered utility by more than this.
SETTLED, MOST_STEPS = 0.3, 12

# The nats at which an alarm rings, for a move up and a move down: of the level, of the weights
# along their momentum, and of the item effects along theirs.
ALARMS = ((6.0, 6.0), (6.0, 2.0), (4.0, 2.0))
LEVEL_SHIFT = 0.7  # The move that the level's alarm looks out for.
MOMENTUM_DECAY = 2.0  # Momentum fades this many times as fast as what is known.
LONGEST_GAP = 256  # Answers between two reviews.

TRUST_SPREAD = 0.3  # The prior standard deviation of the scores' weight, around 1.
# In utility, the least that the scores' weight is in doubt: for logits, and for any other form.
TRUST_FLOORS = (0.2, 1.0)
SCORE_LEVEL_SPREAD = 0.5  # Of the extra weight of a request's median score.
FAVOURITE_SPREADS = (1.0, 1.0, 0.3)
FAVOURITE_PRIOR = 0.3  # The record of a user with an item starts with so much on either side.
CLEAR_FAVOURITE = 4.0  # From so many nats on it begins to count by itself, and at twice that fully.
SLOT_SPREAD = 0.7
SIMILARITY_SPREAD = 0.3
# The data revise the feature and item spreads, whose first guesses count as this many weights.
GUESS_WEIGHT = 2.0
FEATURE_SPREAD_RANGE = (0.01, 30.0)
ITEM_SPREAD_RANGE = (0.1, 3.0)
ITEM_REFERENCE = 0.1  # The variance at which the estimate of the item spread is most precise.
# Users' tastes: a first guess at the spread of what they add, and the like for their own level.
TASTE_SPREAD, TASTE_REFERENCE, LEVEL_UNIT = 0.5, 1.0, 4.0
TASTE_SPREAD_RANGE = (0.03, 30.0)
SAMPLED_IDS = 4096  # A spread is estimated from at most so many ids or users.

NO_INTERCEPT_ODDS = 10.0  # These are the odds before any answer.
REFUTED = 1e-12  # A chance of no intercept that is taken as none at all.
LEVEL_JUMP = 1.0  # The variance that an alarm adds to the level.
YOUNG = 32  # For so many answers, the first scores may turn out to have been wild.
