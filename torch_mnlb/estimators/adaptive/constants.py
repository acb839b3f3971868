"""The one setting of `agents.Adaptive`.

It was picked on the tuning seed of experiments/adaptive.py.
"""

import math

# The learners. Memory is counted in purchases, since a visit that buys nothing teaches little.
HAS_INTERCEPT = (True, False, True, True, False)
MEMORY = (math.inf, math.inf, 1000.0, 50.0, 50.0)
# A learner leads only once it predicts better by this many nats, which keeps out false alarms.
HANDICAP = (1.5, 0.0, 7.0, 7.0, 6.0)
LOSS_MEMORY = 300.0

# Prior standard deviations of a utility's parts: without an existing model's scores, and with them.
LEVEL_SPREAD = (3.0, 1.5)
FEATURE_SPREAD = (1.5, 0.5)
ITEM_SPREAD = (0.7, 0.3)
TRUST_SPREAD = 0.3  # of the scores' weight, around 1
SLOT_SPREAD = 0.7
# The data revise the feature and item spreads, whose first guesses count as this many weights.
GUESS_WEIGHT = 2.0
ITEM_SPREAD_RANGE = (0.1, 3.0)
ITEM_YARDSTICK = 0.1  # the variance at which the estimate of the item spread is most precise

# Newton's method stops once a step moves no offered utility by more than this.
SETTLED = 0.3
MOST_STEPS = 12
LARGEST_ITEM_MOVE = 2.0

TAIL_FREEDOM = 3  # of the Student's t that explores
