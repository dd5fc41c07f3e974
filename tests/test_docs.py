"""Runs the ```sh and ```python blocks of every page, in order, as a reader would."""

import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
import typer.main

import pcapmp
from pcapmp.cli.main import build_app, run
from pcapmp.results.schema import AGGREGATES, CURVES, PACKETS
from tests.support.samples import ROOT, SAMPLES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SIDE_PAGES = [ROOT / "benchmarks/README.md", ROOT / "notebooks/README.md"]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# A command that decides answers with 1 or 3; any other status but 0 stops the block.
SHELL_PRELUDE = """set -e
pcapmp() { command pcapmp "$@" || { status=$?; [ $status = 1 ] || [ $status = 3 ] || exit $status; }; }
"""


def text_of(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(SAMPLES, tmp_path / "sample_traces")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if "import duckdb" in code:
            pytest.importorskip("duckdb")
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        else:
            done = subprocess.run(["bash", "-c", SHELL_PRELUDE + code], capture_output=True, text=True)
            assert done.returncode == 0 and "Traceback" not in done.stderr, f"{code}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES + SIDE_PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```$|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_upgrade_is_decided_as_the_guide_says(tmp_path, monkeypatch):
    """Doing nothing breaks the limit, and every later step says yes."""
    shutil.copytree(SAMPLES / "mixed", tmp_path / "sample_traces/mixed")
    monkeypatch.chdir(tmp_path)
    commands = [line.split() for line in re.findall(r"^pcapmp (.*)", text_of("what-if.md"), re.MULTILINE)]
    assert [(words[0], status) for words in commands if (status := run(words))] == [("check", 1)]


def flags_of(command):
    own = {flag for parameter in command.params for flag in parameter.opts if flag.startswith("--")}
    return own.union(*map(flags_of, getattr(command, "commands", {}).values()))


def test_every_flag_is_documented():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    assert flags_of(typer.main.get_command(build_app())) - set(re.findall(r"--[a-z][\w-]*", manual)) == set()


def test_every_column_is_documented():
    assert {*AGGREGATES.names, *CURVES.names, *PACKETS.names} - set(
        re.findall(r"`(\w+)`", text_of("output.md"))
    ) == set()


def test_every_public_name_is_documented():
    members = [name for name in dir(pcapmp.Result) if not name.startswith("_")]
    assert {*pcapmp.__all__, *members} - set(re.findall(r"`(?:\w+\.)?(\w+)", text_of("python.md"))) == set()


@pytest.fixture
def in_utc(monkeypatch):
    """The demo prints local time."""
    with monkeypatch.context() as changed:
        changed.setenv("TZ", "UTC")
        time.tzset()
        yield
    time.tzset()


def test_the_readme_shows_what_the_demo_prints(tmp_path, monkeypatch, capsys, in_utc):
    shutil.copytree(SAMPLES, tmp_path / "sample_traces")
    monkeypatch.chdir(tmp_path)
    printed = []
    for words in re.findall(r"^\t\$\(BIN\)/pcapmp (.*)", (ROOT / "Makefile").read_text(), re.MULTILINE):
        assert run(words.split()) == 0
        out, err = capsys.readouterr()
        warnings = "".join(re.findall(r"^warning .*\n", err, re.MULTILINE))
        printed.append(f"$ .venv/bin/pcapmp {words}\n{warnings}{out}")
    readme = (ROOT / "README.md").read_text("utf-8")
    assert printed and re.findall(r"^(\$ \.venv/bin/pcapmp .*?)^```", readme, re.MULTILINE | re.DOTALL) == printed
