"""What the speed and scale benchmarks share: measuring a process, and the table of results."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from yardstick import yardstick


class Run(NamedTuple):
    """One finished process."""

    seconds: float
    gigabytes: float  # its peak resident memory
    output: str


def run_python(arguments: Sequence[object], environment: Mapping[str, str] | None = None) -> Run:
    """Run Python afresh, and measure the whole process."""
    start = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(
        command, env={**os.environ, **(environment or {})}, stdout=subprocess.PIPE, text=True
    ) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise SystemExit(f"{command} exited with {child.returncode}")
    return Run(
        time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9, output
    )


def parsed_with_rows(parser: argparse.ArgumentParser, rows: Collection[str]) -> argparse.Namespace:
    """A command's options, with any of its `rows` that are named."""
    parser.add_argument("rows", nargs="*", metavar="row", help=", ".join(rows))
    options = parser.parse_args()
    if unknown := set(options.rows) - set(rows):
        parser.error(f"There is no row {min(unknown)!r}. Choose from {', '.join(rows)}.")
    return options


def median_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The median time of a few calls, after one that may compile."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return sorted(times)[repeats // 2]


def report(what: str, measured: float, most: float | None, unit: str) -> None:
    """One row of a Markdown table."""
    target = "" if most is None else f"{most:g}" + (" (missed)" if measured > most else "")
    print(f"| {what} | {measured:.3g} {unit} | {target} |", flush=True)


def report_time(what: str, seconds: float, most: float | None, before: float) -> None:
    """A time in the shorter of the yardsticks before and after it, since a shared machine's speed drifts."""
    unit = min(before, yardstick())
    report(what, seconds / unit, most, f"yardsticks of {unit:.2f} s")


HEADER = "| Work | Measured | At most |\n| --- | --- | --- |"
