# As the code of Lee and Oh (2024), oh-lab/OFU-MNL-plus, runs it with random rewards.
defaults:
  - ofu_mnl_plus
  - _self_

freeze_radius: true
radius_scale: 0.1
clip: [0, 2]
delta: 1.0  # its radius has no δ
