defaults:
  - _self_
  - output: default
  - logger: wandb

store: ${oc.env:TORCH_MNLB_STORE,null}  # sqlite:///shop.db, or postgresql://user@host/name
name: null  # which recommender, if the database has several
recommender: null  # or the import path of your own, such as my_app.shop, if it needs your code
every: 10  # the seconds between two passes
once: false  # stop after one pass
imports: []  # your own modules, which define the class of the store's agent
