# As the code of Lee and Oh (2024), oh-lab/OFU-MNL-plus, runs it with random rewards.
defaults:
  - ts_mnl
  - _self_

freeze_radius: true
radius_scale: 0.1
clip: [0, 2]
draws: 1
