"""From records to tensors. Fitting, evaluating and recommending all read through `Records`."""

from torch_mnlb.data.columns.layout import Layout, listed
from torch_mnlb.data.columns.records import Records, for_runs
from torch_mnlb.data.columns.terms import Terms

__all__ = ["Layout", "Records", "Terms", "for_runs", "listed"]
