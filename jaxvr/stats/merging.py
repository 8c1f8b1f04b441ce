"""TRANSITIONAL: see ``estimands.merging``."""

import importlib
from typing import Any


def merge(*estimates: Any) -> Any:
    return importlib.import_module("jaxvr.estimands.merging").merge(*estimates)
