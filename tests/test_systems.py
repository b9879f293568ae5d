"""What Windows and macOS do differently, mocked after Python's documentation for each."""

import errno
import os
import runpy
import sys
from pathlib import Path

import pytest
import threadpoolctl

import bayespolicy as bp
from bayespolicy import _files, _threads
from bayespolicy.cli import main
from bayespolicy.cli.console import Console
from bayespolicy.cli.output import Folder
from bayespolicy.readers.formats.opened import optional_package

NAMES = ["result.nc", "policy.csv", "report.html"]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def earlier(tmp_path):
    for name in NAMES:
        (tmp_path / name).write_bytes(b"old")
    return contents(tmp_path)


def deny(monkeypatch, owner, name, when):
    """Make a function raise Windows's error in the calls that `when` picks by their number and arguments."""
    real = getattr(owner, name)
    calls = []

    def denied(*arguments, **options):
        calls.append(arguments)
        if when(len(calls), *arguments):
            raise PermissionError(errno.EACCES, "Access is denied")
        return real(*arguments, **options)

    monkeypatch.setattr(owner, name, denied)
    return calls


@pytest.mark.parametrize("failing", range(1, 8))
def test_whichever_move_fails_the_earlier_files_stay(tmp_path, earlier, monkeypatch, failing):
    folder = Folder(str(tmp_path), NAMES)
    new = dict.fromkeys(["extra.csv", *NAMES], b"new")
    folder.add(new)
    deny(monkeypatch, os, "replace", lambda number, *_: number == failing)
    with pytest.raises(PermissionError, match="open in another program"):
        folder.write()
    assert contents(tmp_path) == earlier
    assert contents(*tmp_path.glob("unfinished-*")) == new


@pytest.mark.skipif(sys.platform == "win32", reason="its only mode is read-only")
def test_a_private_file_stays_private(tmp_path, earlier):
    for name in NAMES:
        (tmp_path / name).chmod(0o600)
    _files.write_bytes(b"new", tmp_path / "result.nc")
    folder = Folder(str(tmp_path), NAMES)
    folder.add({"policy.csv": "new", "report.html": "new"})
    folder.write()
    assert contents(tmp_path) == dict.fromkeys(NAMES, b"new")
    assert [path.stat().st_mode & 0o777 for path in tmp_path.iterdir()] == [0o600] * 3


def test_a_file_opened_during_a_run_costs_neither_run(tmp_path, earlier, monkeypatch):
    folder = Folder(str(tmp_path), NAMES)
    folder.add({"result.nc": b"new"})
    deny(monkeypatch, os, "replace", lambda _, *paths: tmp_path / "policy.csv" in paths)
    folder.add({"policy.csv": "new", "report.html": "new"})
    with pytest.raises(PermissionError, match=r"policy\.csv.*this run's are in"):
        folder.write()
    assert contents(tmp_path) == earlier
    assert contents(*tmp_path.glob("unfinished-*")) == dict.fromkeys(NAMES, b"new")


def test_a_file_that_is_open_is_found_before_the_work(tmp_path, earlier, monkeypatch):
    deny(monkeypatch, Path, "open", lambda _, path, *__: path.name == "policy.csv")
    with pytest.raises(PermissionError, match=r"policy\.csv.*Close it"):
        Folder(str(tmp_path), NAMES)


def test_an_input_that_is_locked_is_not_called_damaged(tmp_path, earlier, monkeypatch):
    deny(monkeypatch, Path, "open", lambda *_: True)
    with pytest.raises(bp.InputError, match="close it"):
        bp.read(tmp_path / "policy.csv", outcome="chosen")


def test_a_locked_file_is_named_and_kept(tmp_path, earlier, monkeypatch):
    deny(monkeypatch, os, "replace", lambda *_: True)
    with pytest.raises(PermissionError, match=r"result\.nc.*Close it"):
        _files.write_bytes(b"new", tmp_path / "result.nc")
    assert contents(tmp_path) == earlier


def test_the_input_is_known_under_another_name(tmp_path, earlier):
    other = tmp_path / "Policy.CSV"
    if not other.exists():  # where case matters, a hard link is likewise one file under two names
        os.link(tmp_path / "policy.csv", other)
    with pytest.raises(bp.InputError, match="would replace the input"):
        Folder(str(tmp_path), NAMES, str(other))


def test_a_folder_that_cannot_be_written_is_tried_once(tmp_path, monkeypatch):
    calls = deny(monkeypatch, os, "mkdir", lambda *_: True)
    with pytest.raises(bp.InputError, match="Access is denied"):
        Folder(str(tmp_path), NAMES)
    assert len(calls) == 1


def test_a_name_that_the_system_refuses_is_found_before_the_work(tmp_path, monkeypatch):
    deny(monkeypatch, os, "mkdir", lambda _, path, *__: ":" in Path(path).name)
    with pytest.raises(bp.InputError, match="Change --out"):
        Folder(str(tmp_path / "runs" / "at 10:30"), NAMES)
    Folder(str(tmp_path / "runs" / ".." / "at ten"), NAMES)
    assert not list(tmp_path.iterdir())


def test_a_long_name_in_another_script_can_be_written(tmp_path):
    name = "候" * 80 + ".nc"
    _files.write_bytes(b"new", tmp_path / name)
    assert contents(tmp_path) == {name: b"new"}


def test_a_narrow_code_page_and_a_closed_pipe_stop_nothing(tmp_path, monkeypatch):
    with (tmp_path / "out").open("w", encoding="cp1252") as stream:
        monkeypatch.setattr(sys, "stdout", stream)
        Console().show("é 候")

        def closed(_):
            raise OSError(errno.EINVAL, "Invalid argument")

        monkeypatch.setattr(stream, "write", closed)
        Console().show("more")
    assert (tmp_path / "out").read_text(encoding="cp1252") == "é \\u5019\n"


@pytest.mark.parametrize("source", [r"C:\Users\me\a.csv", r"data\new.csv"])
def test_backslashes_in_a_study_file_get_their_remedy(source, tmp_path, capsys):
    (tmp_path / "study.toml").write_text(f'source = "{source}"', encoding="utf-8")
    assert main(["check", str(tmp_path / "study.toml")]) == 2
    assert "forward slashes" in capsys.readouterr().err


def test_the_install_hint_has_the_quotes_that_every_shell_takes():
    with pytest.raises(bp.InputError, match=r'pip install "bayespolicy\[files\]"'):
        optional_package("not_installed")


def test_blas_is_not_looked_for_while_another_thread_may_be_importing(monkeypatch):
    fresh = runpy.run_path(_threads.__file__)
    searches = deny(monkeypatch, threadpoolctl.ThreadpoolController, "__init__", lambda *_: False)
    with fresh["small_matrices"]():
        assert not searches
