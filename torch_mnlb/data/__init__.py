"""From tables of choices to agents, and from agents to verdicts and tables of offers."""

from torch_mnlb.data.columns.records import item_ids
from torch_mnlb.data.evaluation.evaluating import Evaluation, evaluate
from torch_mnlb.data.fitting.folding import fold
from torch_mnlb.data.fitting.new_model import fit
from torch_mnlb.data.fitting.summary import Fit
from torch_mnlb.data.recommending import recommend

__all__ = ["Evaluation", "Fit", "evaluate", "fit", "fold", "item_ids", "recommend"]
