"""From records to tensors. Fitting, evaluating and recommending all read through `Records`."""

from torch_mnlb.data.columns.layout import Layout, listed
from torch_mnlb.data.columns.records import Records, for_runs
from torch_mnlb.data.columns.spec import ModelSpec

__all__ = ["Layout", "ModelSpec", "Records", "for_runs", "listed"]
