"""The estimator of a population whose participants enter and leave."""

from .cohorts import Cohort, as_newcomer, cohort_of
from .estimator import VaryingEstimator
from .population import Population

__all__ = ["Cohort", "Population", "VaryingEstimator", "as_newcomer", "cohort_of"]
