"""A progress bar that shows the running estimate."""

from typing import Any

import jax
import numpy as np

from jaxvr.stats.result import matched


class Bar:
    def __init__(self, evaluations: int):
        from tqdm.auto import tqdm  # slow to import

        self.bar = tqdm(total=evaluations, unit=" evaluations", unit_scale=True)

    def show(self, fraction: float, result: Any) -> None:
        mean, stderr = (float(np.ravel(jax.tree.leaves(x)[0])[0].real) for x in (result.mean, result.stderr))
        self.bar.set_postfix_str(f"{matched(mean, stderr)} ± {matched(stderr, stderr)}", refresh=False)
        self.bar.update(round(self.bar.total * fraction) - self.bar.n)

    def close(self) -> None:
        self.bar.close()
