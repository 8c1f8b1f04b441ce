"""A progress bar that shows the running estimate."""

import time
from typing import Any

import jax
import numpy as np

from jaxvr.stats.result import format_to_error

_LOOK = 0.1  # seconds between two looks at the estimate


class Bar:
    def __init__(self, evaluations: int):
        from tqdm.auto import tqdm  # slow to import

        self.bar = tqdm(total=evaluations, unit=" evaluations", unit_scale=True)
        self.shown = time.perf_counter()

    @property
    def due(self) -> bool:
        return time.perf_counter() > self.shown + _LOOK

    def show(self, fraction: Any, result: Any) -> None:
        mean, stderr = (float(np.ravel(jax.tree.leaves(x)[0])[0].real) for x in (result.mean, result.stderr))
        self.bar.set_postfix_str(f"{format_to_error(mean, stderr)} ± {format_to_error(stderr, stderr)}", refresh=False)
        self.bar.update(round(self.bar.total * float(fraction)) - self.bar.n)
        self.shown = time.perf_counter()

    def close(self) -> None:
        self.bar.close()
