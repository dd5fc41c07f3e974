"""Each way of installing runs the main job from outside the checkout. The dependencies are this environment's."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.samples import ROOT, analyzed, pair

PIP = (sys.executable, "-m", "pip", "install", "--quiet", "--no-index", "--no-deps", "--no-build-isolation")


def run(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "source"
    shutil.copytree(ROOT / "pcapmp", folder / "pcapmp", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    return folder


def built(source, kind):
    run(sys.executable, "-m", "build", "--no-isolation", f"--{kind}", "--outdir", source / kind, source)
    return next((source / kind).iterdir())


def committed(source):
    git = ("git", "-C", source, "-c", "user.name=pcapmp", "-c", "user.email=", "-c", "commit.gpgsign=false")
    for words in (["init"], ["add", "."], ["commit", "-m", "Source"]):
        run(*git, *words)
    return f"git+{source.as_uri()}"


def files_below(folder):
    return {path.relative_to(folder) for path in folder.rglob("*.*")}


def test_a_wheel_an_sdist_and_a_clone_each_analyse_a_pair(source, tmp_path):
    site = tmp_path / "site"  # the same for all three, so that they share one compilation
    settings = {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": str(tmp_path / "kernels"), "PYTHONDONTWRITEBYTECODE": "1"}
    outside = {"cwd": tmp_path, "env": os.environ | settings}
    announced = []
    for package in (committed(source), built(source, "wheel"), built(source, "sdist")):
        run(*PIP, "--no-compile", "--target", site, package)
        assert run(sys.executable, "-c", "import pcapmp; print(pcapmp.__file__)", **outside).stdout.startswith(
            str(site)
        )
        done = run(sys.executable, site / "bin/pcapmp", "analyze", *pair("shaper"), "--json", **outside)
        assert json.loads(done.stdout)["aggregates"] == analyzed("shaper").aggregates.to_pylist()
        announced.append(done.stderr.count("Compiling"))
        # Nothing is missing, and nothing was written there, so a read-only install works.
        assert files_below(site / "pcapmp") == files_below(source / "pcapmp") >= {Path("py.typed")}
        shutil.rmtree(site)
    assert announced == [1, 0, 0]
