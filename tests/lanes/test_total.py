"""TRANSITIONAL: see test_primitive.py."""

from tests.lanes.test_primitive import check_sum, program

__all__ = ["check_sum", "program"]
