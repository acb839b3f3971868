"""What only `Adaptive`'s reviews need of its one setting. `kernels.constants` has the rest."""

TRUST_SPREAD = 0.3  # the prior standard deviation of the scores' weight, around 1
SLOT_SPREAD = 0.7
SIMILARITY_SPREAD = 0.3
# The data revise the feature and item spreads, whose first guesses count as this many weights.
GUESS_WEIGHT = 2.0
FEATURE_SPREAD_RANGE = (0.01, 30.0)
ITEM_SPREAD_RANGE = (0.1, 3.0)
ITEM_YARDSTICK = 0.1  # the variance at which the estimate of the item spread is most precise
# Users' tastes: a first guess at the spread of what they add, and the like for their own level.
TASTE_SPREAD, TASTE_YARDSTICK, LEVEL_UNIT = 0.5, 1.0, 4.0
TASTE_SPREAD_RANGE = (0.03, 30.0)
SAMPLED_IDS = 4096  # or users, from which a spread is estimated

NO_INTERCEPT_ODDS = 10.0  # before any answer
REFUTED = 1e-12  # a chance of no intercept that is taken as none at all
LEVEL_JUMP = 1.0  # the variance that an alarm adds to the level
YOUNG = 32  # answers, before which scores that change their range were wild rather than new
