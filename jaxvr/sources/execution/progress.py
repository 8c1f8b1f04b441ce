"""The progress bar of a long call."""

import contextlib
import time
import warnings
from collections.abc import Iterator

from jaxvr.tracing.context import at_top_level

_REFRESH = 0.1  # seconds between two looks at the running estimate


class ProgressBar:
    """Counts evaluations on standard error, out of a total if that is known."""

    def __init__(self, total: int | None):
        from tqdm.auto import tqdm  # slow to import

        self._bar = tqdm(total=total, unit=" evaluations", unit_scale=True)
        self._last_shown = time.perf_counter()

    @property
    def due(self) -> bool:
        """Whether it has waited long enough to be worth a new estimate."""
        return time.perf_counter() > self._last_shown + _REFRESH

    def advance(self, evaluations: int, note: str | None = None) -> None:
        """Count so many more evaluations, and show ``note`` beside the bar from now on."""
        if note is not None:
            self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(evaluations)
        self._last_shown = time.perf_counter()

    def close(self) -> None:
        self._bar.close()


@contextlib.contextmanager
def progress_bar(total: int | None, enabled: bool) -> Iterator[ProgressBar | None]:
    """A bar for a public call's ``progress``, or None if there is to be none."""
    if enabled and not at_top_level():
        warnings.warn("progress=True has no effect inside jit, vmap or grad.", stacklevel=2)
    if not (enabled and at_top_level()):
        yield None
        return
    with contextlib.closing(ProgressBar(total)) as bar:
        yield bar
