import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import bayespolicy as bp
from bayespolicy.cli.cache import compilation_cache
from bayespolicy.cli.output import Folder
from tests.cli.conftest import READING


def python(*words, **options):
    return subprocess.Popen([sys.executable, *map(str, words)], stderr=subprocess.PIPE, text=True, **options)


def test_help_imports_nothing_heavy():
    with python(
        "-X", "importtime", "-m", "bayespolicy", "optimize", "--help", stdout=subprocess.PIPE
    ) as process:
        out, imports = process.communicate()
    assert (process.returncode, "--strength" in out) == (0, True)
    loaded = {line.split("|")[-1].strip() for line in imports.splitlines()}
    assert "argparse" in loaded
    assert not loaded & {"numpy", "pandas", "jax", "matplotlib", "arviz"}


def test_version_and_no_arguments(run):
    assert run("--version") == (0, f"bayespolicy {bp.__version__}\n", "")
    assert "minimax" in run().out


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_ends_a_call_that_never_returns_to_python(tmp_path, table):
    stuck = "import hashlib, sys\nprint('busy', file=sys.stderr, flush=True)\n"
    (tmp_path / "stuck.py").write_text(stuck + "hashlib.pbkdf2_hmac('sha256', b'', b'', 2**31 - 1)")
    words = ["optimize", table, *READING, "--model", f"{tmp_path}/stuck.py:model", "--no-cache"]
    # A test runner in the background ignores the signal, and its children inherit that.
    start = "import signal as s, bayespolicy.cli as c; s.signal(s.SIGINT, s.default_int_handler); c.main()"
    with python("-c", start, *words) as process:
        try:
            assert process.stderr.readline() == "busy\n"
            process.send_signal(signal.SIGINT)
            assert (process.wait(30), process.stderr.read().strip()) == (130, "Interrupted.")
        finally:
            process.kill()


def test_an_interrupt_or_a_full_disk_gives_no_traceback(run, table, monkeypatch):
    for error, status in ((KeyboardInterrupt(), 130), (OSError(28, "No space left on device"), 1)):

        def fail(_, error=error):
            raise error

        monkeypatch.setattr("os.fsync", fail)
        ran = run("check", table, *READING, "--out", "out", "--quiet")
        assert (ran.status, len(ran.err.splitlines())) == (status, 1)


def test_after_a_full_disk_the_message_says_where_the_finished_files_are(tmp_path, monkeypatch):
    folder = Folder(str(tmp_path / "out"), [])
    folder.add({"result.nc": b"kept"})

    def fail(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match=r"Cannot write 'policy\.csv': No space left") as raised:
        folder.add({"policy.csv": "lost"})
    (kept,) = tmp_path.rglob("result.nc")
    assert f"Finished, in {str(kept.parent)!r}: result.nc." in str(raised.value)
    assert kept.read_bytes() == b"kept"


@pytest.mark.parametrize(
    "line", ["where = " + "[" * 5000 + "]" * 5000, "where" + ".a" * 900 + " = 1"], ids=["lists", "tables"]
)
def test_a_study_file_that_is_nested_too_deeply_is_refused(run, line):
    Path("study.toml").write_text(f'source = "x.csv"\n{line}\n')
    ran = run("check", "study.toml")
    assert ran.status == 2
    assert "Check its brackets" in ran.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (
            ["--model", "hierarchical", "--covariates", "ticket", "--by", "ticket"],
            "Groups of 'ticket': 201, over",
        ),
        (["--draws", 10**9], "Draws: 1,000,000,000, over the limit"),
        (["--model", "hierarchical", "--draws", 10**6], "Draws times parameters"),
    ],
)
def test_a_limit_is_enforced_before_the_fit(run, monkeypatch, flags, message):
    table = bp.datasets.candidates(201, 2).to_frame()
    table.assign(ticket=table["respondent"].astype(int) / 4).to_csv("study.csv", index=False)
    monkeypatch.setattr("bayespolicy.inference.fitting.checked_density", pytest.fail)
    ran = run("optimize", "study.csv", *READING, *flags)
    assert ran.status == 2
    assert message in ran.err


def compile_afresh():
    return float(jax.jit(lambda x: 3 * x + 0.125)(np.float32(1)))


def test_the_cache_is_filled_only_while_it_is_wanted_and_is_private(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESPOLICY_CACHE", str(tmp_path / "cache"))
    with compilation_cache(False):
        compile_afresh()
    assert not list(tmp_path.iterdir())
    for _ in range(2):
        with compilation_cache(True):
            assert compile_afresh() == 3.125
    jax.jit(lambda x: x - 0.375)(np.float32(1))
    assert len(list(tmp_path.glob("cache/*-cache"))) == 1
    assert (tmp_path / "cache").stat().st_mode & 0o077 == 0
