"""TRANSITIONAL."""

from jaxvr.sources.recorders import Recorder as Rows

__all__ = ["Rows"]
