"""How often ``gradient`` is silently wrong on generated models, and how often it flags a right answer.

Run as ``python -m experiments.generated_gradients FIRST STOP`` for a range of seeds. Each program is printed as it
ends, so a study can be stopped, and carried on from the next seed.
"""

import collections
import enum
import sys

import jax
import numpy as np

import jaxvr as vr
from experiments.generated_models import GeneratedModel

CASES = 6  # for each program
POINTS = 2**13


class Verdict(enum.StrEnum):
    RIGHT = "right"
    FLAGGED_RIGHT = "right but flagged"
    FLAGGED_WRONG = "wrong and flagged"
    SILENT_MISS = "SILENT MISS"


def judge(generated, number):
    """The verdict on one case, and a line that describes it."""
    case = generated.case(number)
    key = jax.random.fold_in(jax.random.key(generated.seed), number)
    result = vr.gradient(key, generated.model, n=POINTS, dim=generated.dim, args=(case.parameters, case.units))
    # Five standard errors make a chance miss rare in thousands of cases. The rest covers the quadrature's cells.
    allowed = 5 * np.asarray(result.stderr) + case.error + 2e-3 * abs(case.gradient) + 1e-12
    is_right = np.all(abs(np.asarray(result.mean) - case.gradient) <= allowed)
    if result.ok:
        verdict = Verdict.RIGHT if is_right else Verdict.SILENT_MISS
    else:
        verdict = Verdict.FLAGGED_RIGHT if is_right else Verdict.FLAGGED_WRONG
    details = f"at {case.parameters} in units {case.units}: {result.mean} ± {result.stderr}, truly {case.gradient}"
    return verdict, f"case {number} {details} {[warning[:50] for warning in result.warnings]}"


def main(first=0, stop=100):
    verdicts = collections.Counter()
    for seed in range(first, stop):
        generated = GeneratedModel(seed)
        print(generated)
        for number in range(CASES):
            verdict, details = judge(generated, number)
            verdicts[verdict] += 1
            if verdict is not Verdict.RIGHT:
                print(f"  {verdict}: {details}")
        sys.stdout.flush()
        if seed % 20 == 19:
            jax.clear_caches()  # Compiled programs would otherwise fill the memory.
    print(", ".join(f"{verdicts[verdict]} {verdict}" for verdict in Verdict))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
