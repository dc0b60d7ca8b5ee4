"""python -m benchmarks [suite ...], by default all of `SUITES`."""

import os
import sys
import time
from importlib import import_module

SUITES = (
    "oscillator",
    "wave",
    "explicit",
    "structure",
    "tower",
    "certified",
    "envelope",
    "harmonic",
    "sampled",
    "survey",
    "gradient",
    "nonlinear",
    "scaling",
    "large",
    "adaptive",
    "multigrid",
)

if unknown := set(sys.argv[1:]) - set(SUITES):
    sys.exit(f"no suite is named {unknown.pop()!r}; choose from {', '.join(SUITES)}")
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads
start = time.perf_counter()
for name in sys.argv[1:] or SUITES:
    print(f"\n## {name}, from minute {(time.perf_counter() - start) / 60:.1f}\n", flush=True)
    import_module(f"benchmarks.{name}").main()
print(f"\nAll took {(time.perf_counter() - start) / 60:.1f} minutes.")
