# A choice log; docs/log-keys.md explains each key.
defaults:
  - file
  - _self_

round: null  # the column, or list of columns, that tells rounds apart
choice: null  # 1/0, yes/no, a count, or the chosen item's id
rank: null  # in its place, the column of ranks: 1 is the best, and an empty cell is unranked
counts: null  # what a 3 there means: choices, three visits; or units, one visit
categorical: null  # the features that hold categories
reference: null  # the level to leave out: {mode:air}
outside_option: auto  # whether users may choose nothing; auto: unless every round has a choice
intercept: auto  # auto: with an outside option, unless the features add up to a constant
item_effects: false  # give each id in data.item a shrunken effect of its own
position: null  # the column of the slot that an item was shown in; false for none
weight: null  # the column of a round's weight
weight_kind: null  # frequency, survey or impressions; needed if the weights are whole numbers
cluster: null  # the column to cluster standard errors and intervals by; by default the users; false for none
duplicates: null  # drop or keep rows that repeat within a round; keep also folds a log in again
outliers: null  # keep a value that is far beyond all others, and decides an estimate alone
shown: null  # a column that is false for candidates that were not shown
propensity: null  # the column of the logging policy's probability of showing the item
context: null  # columns about the user or visit, which shift the coefficients
price: null  # the feature that is a price: adds willingness to pay, and elasticities
text: null  # the features that hold text, which a pretrained model turns into numbers
text_dim: 16  # how many numbers a text becomes
text_prefix: null  # put before each text, as e5 models need 'passage: '
image: null  # the features that hold paths of image files, which a pretrained model reads
image_dim: 16  # how many numbers an image becomes
