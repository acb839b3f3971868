"""A recommender to embed: records in, offers out, and a database that loses nothing.

`Recommender.offer` reads the records into a `Visit`, gets an offer from the process's `Worker`, and
inserts one row. `learn` has three steps: `totals` closes the offers that are due, `learning` learns
them, and `pruning` deletes what is old. `database` alone connects and opens transactions.

An offer's progress is its state, never "all ids above n": PostgreSQL does not commit ids in order.
"""

from torch_mnlb.serving.comparison import Comparison
from torch_mnlb.serving.database import StoreError
from torch_mnlb.serving.monitoring import Health
from torch_mnlb.serving.recommender import Recommender, Served

__all__ = ["Comparison", "Health", "Recommender", "Served", "StoreError"]
