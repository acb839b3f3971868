"""What is learned from choices: point estimates and confidence sets."""

from torch_mnlb.estimators.base import Estimator
from torch_mnlb.estimators.certified import CertifiedSet
from torch_mnlb.estimators.likelihood_set import LikelihoodSet
from torch_mnlb.estimators.mle import MLE
from torch_mnlb.estimators.omd import RSOMD, WarmUp

__all__ = ["MLE", "RSOMD", "CertifiedSet", "Estimator", "LikelihoodSet", "WarmUp"]
