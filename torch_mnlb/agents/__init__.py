"""Agents: an estimator, plus a rule that turns it into utilities."""

from torch_mnlb.agents.adaptive import Adaptive
from torch_mnlb.agents.certified_ucb import CertifiedUCB
from torch_mnlb.agents.controls import NoLearning, Uniform
from torch_mnlb.agents.epochs import EpochThompson, EpochUCB
from torch_mnlb.agents.fine_tuned import EpsilonGreedy, FineTuned
from torch_mnlb.agents.guarded import Guarded
from torch_mnlb.agents.neural_linear import NeuralLinear
from torch_mnlb.agents.online import Greedy, OnlineUCB, Thompson
from torch_mnlb.agents.paper.mle_baselines import TSMNL, UCBMNL
from torch_mnlb.agents.paper.ofu_m2nl import OFUM2NL
from torch_mnlb.agents.paper.ofu_mnl_plus import OFUMNLPlus
from torch_mnlb.agents.paper.ofu_mnl_plus_plus import OFUMNLPlusPlus
from torch_mnlb.core.agent import Agent
from torch_mnlb.core.linear import LinearAgent
from torch_mnlb.offers import Offer

__all__ = [
    "OFUM2NL",
    "TSMNL",
    "UCBMNL",
    "Adaptive",
    "Agent",
    "CertifiedUCB",
    "EpochThompson",
    "EpochUCB",
    "EpsilonGreedy",
    "FineTuned",
    "Greedy",
    "Guarded",
    "LinearAgent",
    "NeuralLinear",
    "NoLearning",
    "OFUMNLPlus",
    "OFUMNLPlusPlus",
    "Offer",
    "OnlineUCB",
    "Thompson",
    "Uniform",
]
