"""A progress bar. The host runs the compiled loop a span at a time, so Ctrl-C works between spans."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxvr.engine.blocks import Plan
from jaxvr.engine.devices import at_top_level
from jaxvr.stats.result import Estimate, matched

_SECONDS = 0.25  # the aim for one span: its overhead of about a millisecond is then under 1%


def watch(
    job: Callable[..., tuple[Estimate, Any]],
    static: Any,
    plan: Plan,
    operands: Any,
    finished: Callable[[Any], bool] = lambda state: False,
) -> Estimate:
    """Run ``job(static, operands, state, span)`` over all passes. The sums are those of one call."""
    if not at_top_level(operands):
        warnings.warn("progress=True has no effect inside jit, vmap or grad.", stacklevel=4)
        return job(static, operands)[0]
    tiling = plan.tiling
    total = tiling.groups * tiling.k
    state = _blank(job, static, operands)
    done, length = 0, 1
    with tqdm(total=total, unit=" evaluations", unit_scale=True) as bar:
        while True:
            stop, began = min(done + length, tiling.passes), time.perf_counter()
            result, state = jax.block_until_ready(job(static, operands, state, np.array([done, stop], np.int32)))
            speedup = _SECONDS / max(time.perf_counter() - began, 1e-6)
            if tiling.team.mesh is not None and tiling.team.mesh.is_multi_process:
                speedup = max(tiling.passes // 100, 1) / length  # every process must choose the same spans
            done, length = stop, max(1, int(length * min(speedup, 16)))
            mean, stderr = (float(np.ravel(jax.tree.leaves(x)[0])[0]) for x in (result.mean, result.stderr))
            bar.set_postfix_str(f"{matched(mean, stderr)} ± {matched(stderr, stderr)}", refresh=False)
            bar.update(total * done // tiling.passes - bar.n)
            if done == tiling.passes or finished(state):
                return result


def _blank(job: Callable[..., Any], static: Any, operands: Any) -> Any:
    """A state of zeros, which is an empty one: the first pass sets the frames."""
    shapes = jax.eval_shape(lambda operands: job(static, operands, None, np.zeros(2, np.int32))[1], operands)
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
