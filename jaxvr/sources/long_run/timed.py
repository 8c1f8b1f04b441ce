"""TRANSITIONAL"""

from jaxvr.sources.long_run.events import Event, read_event

__all__ = ["Event", "read_event"]
