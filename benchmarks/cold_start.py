"""Where the time of a first `optimize` goes, as rows for the table of `speed.py`, which runs this afresh.

python benchmarks/cold_start.py '{"source": "study.csv", "outcome": ...}'
"""

import json
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

PARTS = {"jaxpr_trace": "tracing", "jaxpr_to_mlir_module": "lowering", "backend_compile": "compiling"}


@contextmanager
def stage(what: str) -> Iterator[None]:
    """Print the time of some work."""
    start = time.perf_counter()
    yield
    print(f"| Cold start: {what} | {time.perf_counter() - start:.2f} s | |")


def covered(spans: list[tuple[float, float]]) -> float:
    """The length of some spans of time, which may lie inside one another."""
    total = 0.0
    reached = 0.0
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total


def main() -> None:
    """Take the steps of `bayespolicy optimize` one by one."""
    with stage("importing"):
        for name in ("inference.fitting", "quantities.optimize", "display.results"):
            import_module(f"bayespolicy.{name}")
    import jax

    import bayespolicy as bp
    from bayespolicy.display.report import pictures

    jax.config.update("jax_enable_compilation_cache", False)
    with stage("reading"):
        data = bp.read(**json.loads(sys.argv[1]))
    with stage("fitting"):
        fit = bp.fit(data, progress=False)
    spans = defaultdict(list)
    jax.monitoring.register_event_time_span_listener(lambda event, *span, **_: spans[event].append(span))
    with stage("`optimize`"):
        result = bp.optimize(fit, bp.KL(0.05), progress=False)
    for event, what in PARTS.items():
        print(f"| Of which {what} | {covered(spans[f'/jax/core/compile/{event}_duration']):.2f} s | |")
    with stage("the report's tables"):
        result._supplement(None, progress=False)
    with stage("drawing and saving"):
        pictures(result)
        result.tree.to_netcdf(engine="h5netcdf")


if __name__ == "__main__":
    main()
