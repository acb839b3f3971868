path: null  # the file, or a folder of Parquet parts
features: null  # columns, and products such as income:mode
item: null  # the column of item ids
items: null  # a second table, with a row for each item, joined on data.item
reward: null  # the column of what an item earns; by default 1
score: null  # the column of an existing model's logit
user: null  # the column of user ids, each with tastes of their own; empty for anonymous
group: null  # the column that marks look-alikes; empty for an item on its own
available: null  # a column that is false for rows to ignore
none: null  # the name of the item that stands for choosing nothing
where: null  # keep only rows with these values: {country:DE,purpose:[1,3]}
alternatives: null  # for a wide file: [gc,gr], or choice value to column tag, {1:TRAIN,2:SM}
absent: null  # zero, if an alternative of a wide file truly lacks a feature
text_model: null  # the Hugging Face model, by name or folder, for columns of text
image_model: null  # the same for columns of images
decimal: null  # the decimal mark, where the file leaves it open
encoding: null  # the text encoding, likewise
sheet: null  # the sheet of a workbook, or the section of a JSON file
