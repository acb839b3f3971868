defaults:
  - output: default
  - _self_

store: ${oc.env:TORCH_MNLB_STORE,null}  # sqlite:///shop.db, or postgresql://user@host/name
name: null  # which recommender, if the database has several
recommender: null  # or the import path of your own, such as my_app.shop, if it needs your code
imports: []  # your own modules, which define the class of the store's agent
wait: null  # for how many seconds an offer is open to purchases
control: null  # the control group's share, which begins a new test; 1 turns the agent off
keep_days: null  # for how long offers and versions are kept
items: null  # a file of items to add or change, with some of their columns
keys: {}  # of the candidates' columns, as in +keys.reward=margin
start_test: false  # begin a test with new groups
output_dir: .
