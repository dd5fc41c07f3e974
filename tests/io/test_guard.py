"""No command replaces what it reads, by whatever name, and nothing else takes the place of a measurement."""

import shutil
import sys

import pytest

import pcapmp
from pcapmp import Controller, InputError
from pcapmp.cli.main import run
from tests.support import office
from tests.support.captures import pcapng
from tests.support.samples import analyzed

BEFORE, AFTER = office.records()


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.pcapng").write_bytes(pcapng(BEFORE[:50]))
    (tmp_path / "out.pcapng").write_bytes(pcapng(AFTER[:50]))
    (tmp_path / "links").mkdir()
    (tmp_path / "links/a.pcapng").symlink_to(tmp_path / "in.pcapng")
    (tmp_path / "hard.pcapng").hardlink_to(tmp_path / "out.pcapng")
    analyzed("shaper").save("a")
    shutil.copytree("a", "b")
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("annotate file://HERE/in.pcapng out.pcapng --only -o in.pcapng", "would replace the input"),
        ("annotate file://HERE/%69n.pcapng out.pcapng --only -o in.pcapng", "would replace the input"),
        ("annotate in.pcapng file://HERE/o*.pcapng -o hard.pcapng", "would replace the input"),
        ("annotate links out.pcapng -o in.pcapng", "would replace the input"),
        ("annotate links/*.pcapng out.pcapng -o links/a.pcapng", "would replace the input"),
        ("annotate in.pcapng - -o out.pcapng", "standard input"),
        ("annotate file://HERE/links out.pcapng -o links/b.pcapng", "join the capture"),
        ("chain file://HERE/a b -o a", "would replace the input"),
        ("chain a b/aggregates.parquet -o links/../b", "replace"),
        ("export a --format csv -o b/curves.parquet", "is a table of a result"),
        ("export a --format json -o in.pcapng", "is a capture"),
    ],
)
def test_a_command_destroys_no_measurement(here, words, cause, monkeypatch, capsys):
    before = contents(here)
    with (here / "out.pcapng").open() as redirected:
        monkeypatch.setattr(sys, "stdin", redirected)
        assert run(words.replace("HERE", str(here)).split()) == 2
    assert cause in capsys.readouterr().err
    assert contents(here) == before


def test_nor_does_a_function(here):
    before = contents(here)
    with pytest.raises(InputError, match="would replace the input"):
        pcapmp.annotate("in.pcapng", (here / "out.pcapng").as_uri(), output="out.pcapng")
    with pytest.raises(InputError, match="is a table of a result"):
        Controller(pcapmp.load("a")).save("b/path.parquet")
    assert contents(here) == before


def test_what_one_command_read_the_next_may_replace(here):
    assert run(["annotate", "in.pcapng", "out.pcapng", "-o", "notes.pcapng"]) == 0
    assert run(["info", "notes.pcapng"]) == 0
    assert run(["annotate", "in.pcapng", "out.pcapng", "-o", "notes.pcapng"]) == 0


@pytest.mark.parametrize("words", ["export a --format csv", "chain a b", "analyze in.pcapng out.pcapng"])
@pytest.mark.parametrize("output", ["loop", "loop/inside", "x" * 300])
def test_an_output_that_leads_nowhere_is_bad_input(here, words, output):
    (here / "loop").symlink_to("loop")
    assert run([*words.split(), "-o", output]) == 2
