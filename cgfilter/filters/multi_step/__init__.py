"""Multi-step assimilation, and what its later steps must allow for."""

from cgfilter.filters.multi_step.method import MultiStepCGDA

__all__ = ["MultiStepCGDA"]  # stored configurations name it here
