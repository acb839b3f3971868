defaults:
  - output: default
  - _self_

visits: 30000  # in each of the two logs
seed: 0  # picks the shop and its customers
output_dir: shop
