"""Whether the environment leaves the kernels on."""

import os

WANTED = os.environ.get("TORCH_MNLB_KERNELS", "1").lower() not in ("0", "false", "no", "off")
