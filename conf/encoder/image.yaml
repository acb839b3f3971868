_target_: torch_mnlb.encoders.ImageEncoder
model: facebook/dinov2-small  # a hub name or a local folder
projection: 32
cache_dir: null
