"""Run the experiments named on the command line, or all of them."""

import subprocess
import sys

ALL = [
    "disc",
    "integral",
    "network",
    "inventory",
    "mm1",
    "asian",
    "tuning",
    "budget",
    "coverage",
    "jumps",
    "steady_coverage",
    "chains",
    "honesty",
    "adaptation",
    "beyond",
    "rare",
]

for name in sys.argv[1:] or ALL:
    print(f"\n=== {name} ===", flush=True)
    subprocess.run([sys.executable, "-m", f"experiments.{name}"], check=True)
