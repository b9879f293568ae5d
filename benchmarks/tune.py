"""`tune` on Ono and Burden's presidential tasks: 20 strengths and 5 folds, with compiling included."""

import sys
import time

from yardstick import yardstick

import bayespolicy as bp

MOST = 40  # yardsticks

if __name__ == "__main__":
    data, unit = bp.datasets.ono_burden(), yardstick()
    wall, cpu = time.perf_counter(), time.process_time()
    tuning = bp.tune(data, strengths=20, folds=5, progress=False)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(tuning, tuning.summary().round(4).to_string(), sep="\n")
    print(
        f"{wall:.1f} s ({cpu:.1f} CPU s): {wall / unit:.1f} yardsticks of {unit:.2f} s; the target is {MOST}."
    )
    sys.exit(wall / unit > MOST)
