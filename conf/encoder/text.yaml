_target_: torch_mnlb.encoders.TextEncoder
model: sentence-transformers/all-MiniLM-L6-v2  # a hub name or a local folder
max_length: null  # the model's own
prefix: ""
projection: 128
cache_dir: null
