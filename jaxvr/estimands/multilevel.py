"""Multilevel Monte Carlo (Giles 2008): a limit as a sum of corrections, each with the evaluations it deserves."""

import dataclasses
import functools
import itertools
import operator
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxvr import checks
from jaxvr.arrays import canonicalize, library_settings, to_host
from jaxvr.estimands.tolerances import tolerance
from jaxvr.sampling.addressing import group_size, traits_of
from jaxvr.sampling.generator import Stream, derive_key
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources import jobs, preparation
from jaxvr.stats import problems
from jaxvr.stats.count import Count
from jaxvr.stats.merging import merge
from jaxvr.stats.result import Estimate, flagged, flatten_outputs, on_device
from jaxvr.tracing.context import require_top_level

_FIRST, _GROUPS = 2**11, 32  # the fewest evaluations and groups on a new level
_SEARCH = 2**18  # evaluations that a new level spends, if need be, to see its rare values
_BIAS_SHARE, _MOST_BIAS = 0.3, 0.75  # of the tolerance
_MOST = 2**36  # evaluations on one level


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Multilevel(Estimate):
    """An ``Estimate`` with the ``bias`` that its interval allows for, and the estimate of each of its ``levels``."""

    bias: Any = None
    levels: tuple[Estimate, ...] = ()

    def __repr__(self) -> str:
        if checks.is_traced(self):
            return super().__repr__()
        which = "  of the first output" * (self._layout.p > 1)
        lines = [f"{'level':>5}{'evaluations':>15}{'mean':>12}{'variance':>12}{which}"]
        for number, level in enumerate(to_host(self.levels)):
            mean, variance = flatten_outputs(level.mean)[0], flatten_outputs(level.stderr)[0] ** 2 * level.n
            lines.append(f"{number:5}{level.n:15,}{mean:12.4g}{variance:12.3g}")
        return "\n".join(
            [
                *lines,
                f"The interval allows for a bias of {flatten_outputs(to_host(self.bias))[0]:.2g}",
                super().__repr__(),
            ]
        )


class _Level:
    def __init__(self, key: Array, number: int, levels: Any, sampler: Sampler, args: Any, mesh: Any):
        traced, self.dim = preparation.traced("levels(l)", levels(number), args, None)
        self.key, self.model, self.sampler, self.mesh = (
            derive_key(key, Stream.LEVELS, number),
            preparation.TracedModel(traced),
            sampler,
            mesh,
        )
        self.runs, self.spent, self.nets = 0, 0, traits_of(sampler).nets is not None
        self.result = self._run(_FIRST if self.nets else max(_FIRST, _GROUPS * group_size(sampler, self.dim)))
        while self.unknown and self.result.n < _SEARCH:
            self.grow(min(8 * self.result.n, _SEARCH))

    @property
    def unknown(self) -> bool:
        """Whether its variance rests on a few rare values, or on none. Its mean is then no guide to the bias either."""
        flags = self.result._problems
        return bool((flags["rare event"] | flags["no variation"]).any())

    def _run(self, n: int) -> Estimate:
        key, self.runs = derive_key(self.key, Stream.LEVELS, self.runs), self.runs + 1
        result = jobs.run(*preparation.prepare(key, self.model, self.dim, n, self.sampler, mesh=self.mesh))
        self.spent += result.n
        return to_host(result)

    def grow(self, n: float) -> None:
        """Toward n evaluations. Nets cannot be added to, and improve too fast to predict, so they double afresh."""
        now = self.result.n
        if self.nets:
            self.result = self._run(2 * now)
        else:
            self.result = to_host(merge(self.result, self._run(int(min(max(n - now, now / 8), 64 * now)))))


def _rate(sizes: np.ndarray) -> np.ndarray:
    """By what power of 2 they fall at each level, for each output; from the last four."""
    logs = np.log2(np.maximum(sizes[-4:], 1e-300))
    return -np.polyfit(np.arange(len(logs)), logs, 1)[0]


def _bias(means: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The sum of the corrections still to come, if they go on falling as these have."""
    sizes = np.hypot(means, errors)[1:]
    fall = 2 ** np.clip(_rate(sizes), 0.5, 2)
    return np.maximum(sizes[-1], sizes[-2] / fall) / (fall - 1)


def multilevel(
    key: Array,
    levels: Any,
    *,
    atol: Any,
    sampler: Sampler = CRUDE,
    max_level: int = 12,
    args: tuple[Any, ...] = (),
    mesh: jax.sharding.Mesh | None = None,
) -> Estimate:
    """Estimate the limit of ever finer simulations, to a 95% half-width of ``atol`` with the bias included.

    ``levels(l)`` gives a model with its own ``dim``: at level 0 the coarsest simulation, and after that a fine one
    less the next coarser, on the same random numbers. A level's cost is taken to be its ``dim``, or to
    double if that does not grow. The result also has ``bias`` and ``levels``, and prints them. It runs on the host.
    """
    key, max_level = checks.key_words(key), checks.count("max_level", max_level, minimum=2)
    require_top_level("multilevel")
    make = functools.partial(
        _Level, key, levels=checks.function("levels", levels), sampler=sampler, args=args, mesh=mesh
    )
    found = [make(number) for number in range(3)]
    with library_settings():
        allowed = tolerance("atol", atol, found[0].result._layout)
        while _improve(found, allowed, make, max_level):
            pass
        return _summed(found, allowed)


def _table(found: list[_Level]) -> tuple[np.ndarray, ...]:
    if len({(layout.tree, layout.shapes, layout.complex) for layout in (x.result._layout for x in found)}) > 1:
        raise ValueError("All levels must return values of one structure, real or complex alike.")
    means, errors = (
        np.array([flatten_outputs(getattr(x.result, name)) for x in found], float) for name in ("mean", "stderr")
    )
    n, df = (np.array([float(getattr(x.result, name)) for x in found]) for name in ("n", "df"))
    share = errors**2 / np.maximum((errors**2).sum(0), 1e-300)
    return means, errors, n, np.minimum(1 / np.maximum((share**2 / df[:, None]).sum(0), 1e-300), df.sum()).min()


def _falls(means: np.ndarray, errors: np.ndarray, n: np.ndarray) -> bool:
    """Whether the corrections and their variances are not plainly failing to shrink."""
    variances, clear = errors[1:] ** 2 * n[1:, None], abs(means[-1]) > 4 * errors[-1]
    stuck = ((_rate(variances) < 0.1) & (variances[-1] > 0)) | (clear & (_rate(np.hypot(means, errors)[1:]) < 0.1))
    # Near a barrier they start to fall late. But they are then smaller than the value, as uncoupled ones are not.
    coupled, noisy = variances[-1] < errors[0] ** 2 * n[0] / 2, (errors[-4:] > abs(means[-4:]) / 20).any(0)
    return len(means) < 5 or not (stuck & ~(coupled & ((len(means) < 8) | noisy))).any()


def _improve(found: list[_Level], allowed: np.ndarray, make: Any, max_level: int) -> bool:
    """Add a level or evaluations. Returns whether there was anything to do."""
    means, errors, n, df = _table(found)
    if not np.isfinite(means + errors).all() or not _falls(means, errors, n):
        return False
    bias = _bias(means, errors)
    if (bias > _BIAS_SHARE * allowed).any() and len(found) <= max_level:
        noisy = (errors[-2:] > np.maximum(abs(means[-2:]) / 3, _BIAS_SHARE * allowed / 4)).any(1) & (n[-2:] < _MOST)
        for level in itertools.compress(found[-2:], noisy):
            level.grow(4 * level.result.n)
        found += [] if noisy.any() else [make(len(found))]
        return True
    # At the last level, less noise can make room for more bias than its share.
    goal = (
        (allowed - np.where(bias < _MOST_BIAS * allowed, bias, _BIAS_SHARE * allowed)) / special.stdtrit(df, 0.975)
    ) ** 2
    dims = np.array([x.dim for x in found], float)
    costs, variances = dims if dims[-1] > dims[0] else 2.0 ** np.arange(len(found)), (errors**2 / goal).max(1) * n
    wanted = 1.02 * np.sqrt(variances / costs) * np.sqrt(variances * costs).sum()
    short = (wanted > n) & ((errors**2).sum(0) > goal).any()
    # A level whose variance is in doubt gets more as well, while it is small or costs less than the rest have.
    doubted = np.array([problems.thin(x.result._problems).any() for x in found])
    short = (short | (doubted & ((n < _SEARCH) | (n * costs < (n * costs).sum() / 2)))) & (n < _MOST)
    for level, more, count in zip(found, short, np.where(wanted > n, wanted, 2 * n), strict=True):
        if more:
            level.grow(count)
    return bool(short.any())


def _summed(found: list[_Level], allowed: np.ndarray) -> Estimate:
    (means, errors, n, df), results = _table(found), [x.result for x in found]
    first, stderr = results[0], np.sqrt((errors**2).sum(0))
    finite = np.isfinite(means + errors).all()
    bias, half = _bias(means, errors) if finite else 0 * stderr, special.stdtrit(df, 0.975) * stderr
    flags = dict.fromkeys((name for x in results for name, flag in x._problems.items() if flag.any()), True)
    flags |= {"no variation": all(x._problems["no variation"].any() for x in results)}
    flags |= {"levels": finite and not _falls(means, errors, n), "last level": (half + bias > 1.001 * allowed).any()}
    flags["last level"] &= not flags["levels"]
    # An interval takes the hypotenuse of the noise and this term, and should take the sum of noise and bias.
    slack = np.hypot(np.sqrt(bias * (2 * half + bias)), sum(flatten_outputs(x._rounding) for x in results))
    lean = sum(
        flatten_outputs(x._skew) * (e / np.maximum(stderr, 1e-300)) ** 3 for x, e in zip(results, errors, strict=True)
    )
    each = {
        "mean": means.sum(0),
        "stderr": stderr,
        "bias": bias,
        "_rounding": slack,
        "_skew": lean,
        "_unseen": 0 * bias,
    }
    each["variance_reduction"] = np.nan * bias
    groups = functools.reduce(operator.add, (x._evidence.groups for x in results))
    fields: dict[str, Any] = (
        vars(first)
        | {name: first._layout.unflatten(x) for name, x in each.items()}
        | {"df": df, "alpha": None, "ess": None}
    )
    fields |= {"_layout": dataclasses.replace(first._layout, derived=True, weights=False), "levels": tuple(results)}
    fields["_evidence"] = first._evidence._replace(groups=groups, n=Count(sum(x.spent for x in found)))
    return on_device(
        canonicalize(flagged(Multilevel(**fields), {name: np.bool_(flag) for name, flag in flags.items()}))
    )
