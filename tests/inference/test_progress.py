"""A long step says what it is doing."""

import io
import sys
import threading

import pytest

import bayespolicy as bp
from bayespolicy import _progress
from bayespolicy._progress import progress_bar, stage
from bayespolicy.models import Logit
from tests.inference.studies import quiet_fit, study


class Screen(io.StringIO):
    """Standard error, with a way to wait until it shows some words."""

    def __init__(self):
        super().__init__()
        self.changed = threading.Condition()

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def shows(self, words):
        with self.changed:
            return self.changed.wait_for(lambda: words in self.getvalue(), timeout=60)


@pytest.mark.parametrize("where", ["terminal", "notebook", "log"])
def test_the_line_shows_the_innermost_step_while_it_is_blocked_and_is_then_cleared(where, monkeypatch):
    screen = Screen()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(screen, "isatty", lambda: where == "terminal")
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    if where == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    monkeypatch.setattr(_progress, "_LOG" if where == "log" else "_LIVE", (0.01, 0.01))
    monkeypatch.setattr(_progress, "_LIVE" if where == "log" else "_LOG", (1e3, 1e3))
    threads = set(threading.enumerate())
    with stage("Compiling", True):
        assert screen.shows("Compiling [")
        with progress_bar("Sampling", 10, True) as bar, stage("Hidden", False):
            bar.update(3)
            assert screen.shows("3/10")
    assert "Hidden" not in screen.getvalue()
    assert screen.getvalue().endswith("\n" if where == "log" else " \r")
    assert ("\r" in screen.getvalue()) == (where != "log")
    assert set(threading.enumerate()) <= threads


def test_a_quick_step_shows_nothing_and_an_error_passes_through(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "_LOG", (1e3, 1e3))
    monkeypatch.setattr(_progress, "_LIVE", (1e3, 1e3))
    with pytest.raises(KeyboardInterrupt), stage("Compiling", True):
        raise KeyboardInterrupt
    assert capsys.readouterr().err == ""
    assert _progress._steps.get() is None


def test_a_fit_names_its_stages_unless_told_not_to(monkeypatch):
    shown = []

    def line():
        shown.append(sys._getframe(1).f_locals["label"])
        return real()

    real = _progress._line
    monkeypatch.setattr(_progress, "_line", line)
    quiet_fit(study(), Logit("none"), draws=4)
    assert shown == []
    bp.fit(study(), Logit("none"), draws=4)
    assert {"Checking the program", "Fitting", "Computing the covariance"} <= set(shown)
