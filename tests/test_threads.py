"""Work that is done on a second thread."""

import threading

import pytest

from bayespolicy import _threads
from bayespolicy._threads import has_traced, once_traced


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(_threads, "cores", lambda: 2)


@pytest.mark.parametrize("traces", [0, 1, 3])
def test_a_preparation_starts_once_after_the_first_trace_and_ends_with_the_block(two_cores, traces):
    threads = []
    with once_traced(lambda: threads.append(threading.current_thread())):
        assert not threads
        for _ in range(traces):
            has_traced()
    has_traced()
    assert len(threads) == min(traces, 1)
    assert not any(thread.is_alive() for thread in threads)


def test_another_threads_trace_starts_no_preparation(two_cores):
    calls = []
    with once_traced(lambda: calls.append(1)):
        other = threading.Thread(target=has_traced)
        other.start()
        other.join()
    assert not calls
