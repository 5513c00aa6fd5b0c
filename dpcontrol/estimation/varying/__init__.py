"""The estimator of a population whose participants enter and leave."""

from .cohorts import Cohort, cohort_of
from .estimator import VaryingEstimator
from .population import Population

__all__ = ["Cohort", "Population", "VaryingEstimator", "cohort_of"]
