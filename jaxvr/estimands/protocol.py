"""The shape that every question has, whatever the source of its points.

An estimand gives a source a *recorder*, which turns one output of the model into rows of numbers. The source
averages those rows and hands back a ``Readout``. The estimand takes that into its state, and makes the result from
its state, once.
"""

from typing import Protocol, TypeVar

from jaxvr.stats.readout import Readout

StateT = TypeVar("StateT")
ResultT_co = TypeVar("ResultT_co", covariant=True)


class Estimand(Protocol[StateT, ResultT_co]):
    """A question about a model. The object holds what is static, and the state is a pytree of what has been seen."""

    def init(self) -> StateT:
        """The state before any run."""

    def update(self, state: StateT, readout: Readout) -> StateT:
        """The state after one more run of the recorder."""

    def merge(self, *states: StateT) -> StateT:
        """The state of all the runs behind these, which must be independent."""

    def finalize(self, state: StateT) -> ResultT_co:
        """The result for the user."""


def answer(estimand: Estimand[StateT, ResultT_co], *readouts: Readout) -> ResultT_co:
    """The result from runs that are all in hand."""
    state = estimand.init()
    for readout in readouts:
        state = estimand.update(state, readout)
    return estimand.finalize(state)
