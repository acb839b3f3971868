defaults:
  - _self_
  - output: default
  - logger: wandb

store: ${oc.env:TORCH_MNLB_STORE,null}  # sqlite:///shop.db, or postgresql://user@host/name
every: 10  # the seconds between two passes
once: false  # stop after one pass
imports: []  # your own modules, which define the class of the store's agent
