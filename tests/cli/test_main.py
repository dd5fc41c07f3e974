import contextlib
import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest

import pcapmp
from pcapmp.cli.main import _COMMANDS, run
from tests.support.captures import EPOCH_NS, ethernet, pcapng, udp
from tests.support.made_results import made_result, row
from tests.support.samples import analyzed, pair

COMMAND = (sys.executable, "-m", "pcapmp")


def imported_by(*words):
    done = subprocess.run([sys.executable, "-X", "importtime", *COMMAND[1:], *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_help_imports_nothing_heavy():
    assert not imported_by("--help") & {"numba", "numpy", "polars", "pyarrow"}


def test_a_plain_analysis_imports_only_what_it_needs(tmp_path):
    assert not imported_by("analyze", *pair("shaper"), "-o", tmp_path / "result") & {"polars", "pandas.core"}


@pytest.mark.parametrize("command", _COMMANDS)
def test_every_help_has_examples(command, capsys):
    assert run([command, "--help"]) == 0
    assert f"pcapmp {command} " in capsys.readouterr().out.partition("Examples:")[2]


def test_version(capsys):
    assert run(["--version"]) == 0
    assert capsys.readouterr().out == f"pcapmp {pcapmp.__version__}\n"


def test_the_shell_completes_a_command():
    typed = {"_PCAPMP_COMPLETE": "complete_bash", "COMP_WORDS": "pcapmp ana", "COMP_CWORD": "1"}
    assert subprocess.check_output(COMMAND, env=os.environ | typed, text=True).split() == ["analyze"]


def test_every_public_name_exists():
    assert all(getattr(pcapmp, name) for name in dir(pcapmp))


def test_a_script_gets_one_json_object(tmp_path, capsys):
    assert run(["analyze", *pair("tcp"), "-o", str(tmp_path / "result"), "--json"]) == 0
    said = json.loads(capsys.readouterr().out)
    assert said["aggregates"] == analyzed("tcp").aggregates.to_pylist()
    assert {"corrected", "offset_ns", "skew_ppm"} <= set(said["clock"])


def test_a_person_gets_units_and_the_meaning_of_the_verdict(tmp_path, capsys):
    assert run(["analyze", *pair("shaper"), "-o", str(tmp_path / "result")]) == 0
    said = capsys.readouterr().out
    assert "Mbit/s" in said
    assert "linear: One curve explains" in said


def test_many_rows_print_as_the_busiest_few(tmp_path, capsys):
    assert run(["analyze", *pair("shaper"), "--window", "100ms", "-o", str(tmp_path / "result")]) == 0
    said = capsys.readouterr().out
    assert "12 busiest" in said
    assert len(said.splitlines()) < 30


def test_a_command_line_without_numbers_is_read_without_pydantic(tmp_path):
    code = "import sys; from pcapmp.cli.main import run; run(sys.argv[1:]); sys.exit('pydantic' in sys.modules)"
    words = ["show", str(tmp_path / "missing"), "--sort", "loss", "--json"]
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
    assert "no such result folder" in done.stderr
    assert done.returncode == 0


def test_a_terminal_gets_a_progress_bar(tmp_path):
    ours, theirs = pty.openpty()
    words = [*COMMAND, "analyze", *pair("shaper"), "-o", tmp_path / "result", "--json"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):  # Linux ends a terminal with EIO
            while more := os.read(ours, 4096):
                shown += more
        assert json.load(process.stdout)["aggregates"]
    os.close(ours)
    assert b"Starting" in shown


@pytest.mark.parametrize("content", [None, b"", b"time,size\n" * 50], ids=["missing", "empty", "text"])
def test_what_is_no_capture_is_named_and_leaves_no_result(content, tmp_path, capsys):
    if content is not None:
        (tmp_path / "out.pcap").write_bytes(content)
    assert run(["analyze", pair("shaper")[0], str(tmp_path / "out.pcap"), "-o", str(tmp_path / "result")]) == 2
    said = capsys.readouterr()
    assert "out.pcap" in said.err
    assert not said.out
    assert not (tmp_path / "result").exists()


def test_captures_with_nothing_in_common_leave_the_earlier_result(tmp_path):
    analyzed("shaper").save(tmp_path / "result")
    assert run(["analyze", pair("shaper")[0], pair("tcp")[1], "-o", str(tmp_path / "result")]) == 2
    assert pcapmp.load(tmp_path / "result").aggregates == analyzed("shaper").aggregates


def test_a_fault_of_our_own_does_not_exit_like_a_decision(monkeypatch, tmp_path):
    monkeypatch.setattr("pcapmp.api.analysis.analyze", lambda *_, **__: 1 / 0)
    assert run(["analyze", "in", "out", "-o", str(tmp_path / "result")]) == 70


def test_running_out_of_memory_gets_a_sentence(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr("pcapmp.api.analysis.analyze", lambda *_, **__: np.empty(1 << 60, np.uint8))
    assert run(["analyze", "in", "out", "-o", str(tmp_path / "result")]) == 2
    assert capsys.readouterr().err.startswith("error: ran out of memory. An analysis needs")


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
@pytest.mark.parametrize("redirection", ["2>/dev/full", "2>&- >&-"])
@pytest.mark.parametrize(("words", "status"), [("--rate 1Mbps --burst 2kB --delay 1s", 0), ("--delay", 2), ("", 2)])
def test_a_full_or_closed_standard_error_changes_no_status(tmp_path, redirection, words, status):
    made_result(row(lost=1)).save(tmp_path / "result")  # the loss gets a warning
    script = f'exec "$@" {words} {redirection}'
    assert subprocess.run(["sh", "-c", script, "sh", *COMMAND, "admit", tmp_path / "result"]).returncode == status


def test_a_closed_pipe_does_not_exit_like_a_decision():
    reader, writer = os.pipe()
    os.close(reader)
    assert (
        subprocess.run([*COMMAND, "--version"], stdout=writer, env=os.environ | {"PYTHONUNBUFFERED": "1"}).returncode
        == 141
    )
    os.close(writer)


def test_a_name_cannot_start_a_line_of_its_own(tmp_path, capsys):
    (tmp_path / "in").write_bytes(pcapng([(EPOCH_NS, ethernet(udp()))], names=["eth0\nadmit\x1b[2J"]))
    assert run(["info", str(tmp_path / "in")]) == 0
    assert "eth0\\nadmit\\x1b[2J" in capsys.readouterr().out
