"""Write a method of your own as steps on a region graph, and check what it does."""

from tcbo_torch._methods.check import Check, check, check_tables
from tcbo_torch._schedule.written import Step

__all__ = ["Check", "Step", "check", "check_tables"]
