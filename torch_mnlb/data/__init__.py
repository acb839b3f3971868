"""From tables of choices to agents, and from agents to verdicts and tables of offers."""

from torch_mnlb.data.evaluating import Evaluation, evaluate
from torch_mnlb.data.fitting import fit
from torch_mnlb.data.folding import fold
from torch_mnlb.data.logs.candidates import item_ids
from torch_mnlb.data.recommending import recommend
from torch_mnlb.data.summary import Fit

__all__ = ["Evaluation", "Fit", "evaluate", "fit", "fold", "item_ids", "recommend"]
