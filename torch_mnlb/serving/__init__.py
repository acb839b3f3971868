"""A recommender to embed: records in, offers out, and a database that loses nothing."""

from torch_mnlb.serving.comparison import Comparison
from torch_mnlb.serving.database import StoreError
from torch_mnlb.serving.monitoring import Health
from torch_mnlb.serving.recommender import Recommender, Served

__all__ = ["Comparison", "Health", "Recommender", "Served", "StoreError"]
