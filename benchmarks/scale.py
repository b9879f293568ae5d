"""How time and memory grow, on simulated studies. Each case runs in a process of its own.

python benchmarks/scale.py [growth] [million] [wide] [repeated]
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from measure import HEADER, report, report_time, run_python
from scipy.special import expit
from yardstick import SIZES, yardstick

import bayespolicy as bp

TASKS, DRAWS = 7915, 1000  # the presidential study's


def simulated(sizes: tuple[int, ...], tasks: int, seed: int = 0) -> bp.Conjoint:
    """Paired choices with additive effects, five to a respondent."""
    rng = np.random.default_rng(seed)
    frame, utility = {}, np.zeros(2 * tasks)
    for f, size in enumerate(sizes):
        codes = rng.integers(size, size=2 * tasks, dtype=np.int8)
        frame[f"factor {f}"] = pd.Categorical.from_codes(codes, [f"level {i}" for i in range(size)])
        utility += np.random.default_rng(f).normal(0, 0.1, size)[codes]
    first = rng.random(tasks) < expit(utility[::2] - utility[1::2])
    row = np.arange(2 * tasks)
    roles = {
        "outcome": np.column_stack([first, ~first]).ravel() * 1,
        "respondent": row // 10,
        "task": row // 2 % 5,
    }
    return bp.read(pd.DataFrame(frame | roles), factors=list(frame), **{role: role for role in roles})


def analyse(sizes: tuple[int, ...], tasks: int, draws: int, warm: bool) -> dict[str, float]:
    """Seconds to fit and to optimise; if `warm`, compilation aside."""
    if warm:
        bp.optimize(bp.fit(simulated(sizes, TASKS), progress=False), progress=False)
    data, start = simulated(sizes, tasks), time.perf_counter()
    fit = bp.fit(data, draws=draws, progress=False)
    fitted = time.perf_counter()
    result = bp.optimize(fit, progress=False)
    assert result.diagnostics["converged"] == 1
    return {"fit": fitted - start, "optimize": time.perf_counter() - fitted}


def resident() -> float:
    """This process's memory now, in GB, on Linux."""
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e9


def repeated() -> list[float]:
    """Memory after each of fifty analyses of studies of different sizes."""
    sizes = []
    for i in range(50):
        bp.optimize(bp.fit(simulated(SIZES, 3000 + 5 * i, i), progress=False), progress=False)
        sizes.append(resident())
    return sizes


def child(*arguments: object) -> tuple[dict[str, float], float]:
    """`analyse` in a new process, and its peak memory."""
    run = run_python([__file__, "--analyse", json.dumps(arguments)])
    return json.loads(run.output), run.gigabytes


def main(parts: list[str]) -> None:
    """Print the table."""
    print(HEADER)
    if "growth" in parts:
        base, memory = child(SIZES, TASKS, DRAWS, True)
        for what, tasks, draws in [("tasks", 10 * TASKS, DRAWS), ("draws", TASKS, 10 * DRAWS)]:
            times, peak = child(SIZES, tasks, draws, True)
            for step in times:
                report(f"Ten times the {what}: `{step}`", times[step] / base[step], 10, "times as long")
            report(f"Ten times the {what}: memory", peak - memory, None, f"GB more than {memory:.2f}")
    for part, what, sizes, tasks, most in [
        ("million", "One million tasks", SIZES, 10**6, 4),
        ("wide", "30 factors of 5 levels, 20,000 tasks", (5,) * 30, 20_000, 8),
    ]:
        if part in parts:
            unit, (times, peak) = yardstick(), child(sizes, tasks, DRAWS, False)
            for step in times:
                report_time(f"{what}: `{step}`", times[step], None, unit)
            report(f"{what}: memory", peak, most, "GB")
    if "repeated" in parts:
        after = json.loads(run_python([__file__, "--repeated"]).output)
        for first in range(0, len(after), 10):
            what = f"Fifty analyses: memory after numbers {first + 1} to {first + 10}"
            report(what, np.mean(after[first : first + 10]), None, "GB")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--analyse"]:
        print(json.dumps(analyse(*json.loads(sys.argv[2]))))
    elif sys.argv[1:2] == ["--repeated"]:
        print(json.dumps(repeated()))
    else:
        main(sys.argv[1:] or ["growth", "million", "wide", "repeated"])
