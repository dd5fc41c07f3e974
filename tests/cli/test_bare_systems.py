"""The commands on a system that lacks what Linux usually has."""

import os
import subprocess
import sys

import pcapmp
from pcapmp.runtime.kernel_cache import _roots
from tests.support.samples import analyzed, pair

# The libraries load first, since they choose their own ways by the real platform.
AS_ON_WINDOWS = """
import mmap, os, signal, sys
import llvmlite.binding, numba, platformdirs, pyarrow.parquet, typer

for name in "pread", "sched_getaffinity", "posix_fadvise", "fork":
    vars(os).pop(name, None)
for module, prefix in (mmap, "MADV_"), (mmap, "MAP_"), (signal, "pthread_"), (signal, "SIGPIPE"):
    for name in [name for name in dir(module) if name.startswith(prefix)]:
        delattr(module, name)
sys.modules.update(dict.fromkeys(["fcntl", "pwd", "grp", "resource", "termios"]))
real, sys.platform = sys.platform, "win32"
import pcapmp.io.files
sys.platform = real
pcapmp.io.files.sys = pcapmp.io.locks.sys = type("sys", (), {"platform": "win32"})

from pcapmp.cli.main import main
main()
"""


def test_a_result_is_replaced_without_unix_calls_or_a_home(tmp_path):
    analyzed("tcp").save(tmp_path / "result")
    environment = {name: value for name, value in os.environ.items() if name not in ("HOME", "XDG_CACHE_HOME")}
    environment |= {"NUMBA_CACHE_DIR": str(next(_roots())), "PYTHONIOENCODING": "cp1252"}
    words = [sys.executable, "-c", AS_ON_WINDOWS, "analyze", *pair("shaper"), "-o", tmp_path / "result"]
    done = subprocess.run(words, env=environment, capture_output=True, encoding="cp1252")
    assert done.returncode == 0, done.stderr
    assert pcapmp.load(tmp_path / "result").aggregates == analyzed("shaper").aggregates
    assert [entry.name for entry in tmp_path.iterdir()] == ["result"]
