"""Output stays whole and harmless on any console, and the program ends quietly."""

import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from qjax import files
from qjax._core.wording import number, printable
from qjax.cli import _output, main

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and pipes")


class Terminal(io.StringIO):
    def isatty(self):
        return True


def terminal(monkeypatch, name):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, name, Terminal())
    return getattr(sys, name)


@pytest.mark.parametrize(
    ("value", "text"),
    [(8 / 7, "1.14286"), (-0.0, "0"), (1234567.8, "1234568"), (2.5e-30, "2.5e-30"), (None, "-")],
)
def test_numbers_keep_six_digits(value, text):
    assert number(value) == text


def test_letters_are_spelt_out_only_where_the_encoding_lacks_them():
    assert printable("Φ(x₁) é 店", "ascii") == r"Phi(x1) e \u5e97"
    assert printable("Φ(x₁) é 店", "utf-8") == "Φ(x₁) é 店"


def test_a_narrow_terminal_gets_every_number_whole(monkeypatch):
    screen = terminal(monkeypatch, "stdout")
    monkeypatch.setenv("COLUMNS", "24")
    _output.table(["name", "a", "b", "c"], [["row", 1 / 3, -1e-20 / 3, 2 / 3]])
    lines = [line.split() for line in screen.getvalue().splitlines() if line.startswith("row")]
    assert lines == [["row", "0.333333"], ["row", "-3.33333e-21"], ["row", "0.666667"]]


@pytest.mark.parametrize("setting", ["", "1"])
def test_no_color_removes_every_style(monkeypatch, setting):
    screen = terminal(monkeypatch, "stdout")
    monkeypatch.setenv("NO_COLOR", setting)
    _output.table(["name", "a"], [["row", 1.0]])
    assert ("\x1b" in screen.getvalue()) == (not setting)


def test_progress_goes_to_a_terminal_on_standard_error(monkeypatch, capsys):
    screen = terminal(monkeypatch, "stderr")
    with _output.progress("Working") as show:
        show("[/step] 3")
    assert "Working: [/step] 3" in screen.getvalue()
    assert capsys.readouterr().out == ""


def test_names_are_neither_markup_nor_control_codes(qjax):
    name = "[/bold]:smile:" + "x" * 200
    model = f'classes.a.arrival_rate = 1\nstations."{name}".demand = '
    Path("odd.toml").write_text(model + "0.5")
    text = qjax("solve", "odd.toml")
    assert [name, "0.5", "1", "1"] in map(str.split, text.splitlines())
    assert "\\x1b[2J" in qjax("solve", "\x1b[2J.toml", status=2)


def test_a_keyboard_interrupt_exits_130(qjax, monkeypatch):
    def interrupt(path, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(files, "read", interrupt)
    before = signal.getsignal(signal.SIGINT)
    assert qjax("solve", "queue.toml", status=130) == ""
    assert signal.getsignal(signal.SIGINT) is before


@posix
def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "qjax", "example", "web-shop"]
    ended = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (141, b"")


@posix
def test_start_up_loads_nothing_heavy_and_ctrl_c_ends_quietly():
    script = """
import signal, sys
from qjax import cli, examples
assert not {"optax", "pydantic", "rich", "qjax.bcmp", "qjax.verify"} & set(sys.modules)
signal.signal(signal.SIGINT, signal.default_int_handler)
examples.names = lambda: signal.raise_signal(signal.SIGINT)
cli.main(["example"])
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, check=False)
    assert (ended.returncode, ended.stderr) == (-signal.SIGINT, b"")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("rest", ["example > /dev/full", "--help > /dev/full", "example >&-"])
def test_output_that_cannot_be_written_is_one_message(rest):
    command = ["sh", "-c", f'"$0" -m qjax {rest}', sys.executable]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (ended.returncode, ended.stderr.count("\n")) == (2, 1)
    assert ended.stderr.startswith("Cannot write to standard output")


def test_a_closed_standard_error_does_not_stop_a_command(monkeypatch, capsys):
    monkeypatch.setattr(sys, "stderr", None)
    main(["solve", "queue.toml"], standalone_mode=False)
    assert "0.5" in capsys.readouterr().out
