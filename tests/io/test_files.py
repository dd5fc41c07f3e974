import errno
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from pcapmp import InputError
from pcapmp.io import files
from pcapmp.io.files import atomic_file, atomic_folder
from pcapmp.io.locks import sole_writer

KILLED_WHILE_WRITING = """
import os, signal, sys
from pcapmp.io.files import atomic_folder
with atomic_folder(sys.argv[1]) as folder:
    (folder / "new").write_text("half")
    os.kill(os.getpid(), signal.SIGKILL)
"""


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.fixture
def earlier(tmp_path):
    (tmp_path / "result").mkdir()
    (tmp_path / "result/old").write_text("old")
    return tmp_path / "result"


@pytest.mark.parametrize("can_swap", [True, False])
def test_a_folder_replaces_the_earlier_one(earlier, monkeypatch, can_swap):
    if not can_swap:
        monkeypatch.setattr(files, "_exchange", lambda one, other: False)
    with atomic_folder(earlier) as folder:
        (folder / "new").write_text("new")
        assert names(earlier) == ["old"]
    assert names(earlier) == ["new"]
    assert names(earlier.parent) == ["result"]


def test_ctrl_c_leaves_the_earlier_folder(earlier):
    with pytest.raises(KeyboardInterrupt), atomic_folder(earlier) as folder:
        (folder / "new").write_text("half")
        raise KeyboardInterrupt
    assert names(earlier) == ["old"]
    assert names(earlier.parent) == ["result"]


def test_a_full_disk_is_named_and_leaves_the_earlier_folder(earlier):
    with pytest.raises(InputError, match=r"result: cannot write .No space"), atomic_folder(earlier):
        raise OSError(errno.ENOSPC, "full")
    assert names(earlier) == ["old"]


def test_a_kill_leaves_the_earlier_folder_and_the_next_run_clears_up(earlier):
    assert subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, earlier]).returncode == -9
    assert names(earlier) == ["old"]
    assert len(names(earlier.parent)) == 2
    with atomic_folder(earlier):
        pass
    assert names(earlier.parent) == ["result"]


def test_a_second_writer_leaves_the_work_of_the_first(earlier):
    with atomic_folder(earlier) as first:
        (first / "first").touch()
        with atomic_folder(earlier) as second:
            (second / "second").touch()
    assert names(earlier) == ["first"]


def test_a_link_to_the_folder_stays_a_link(earlier):
    link = earlier.with_name("latest")
    link.symlink_to(earlier)
    with atomic_folder(link) as folder:
        (folder / "new").touch()
    assert link.is_symlink()
    assert names(earlier) == ["new"]


def test_a_file_appears_whole_or_not_at_all(tmp_path):
    target = tmp_path / "deep/page.html"
    with atomic_file(target) as path:
        path.write_text("first")
    with pytest.raises(RuntimeError), atomic_file(target) as path:
        path.write_text("half")
        raise RuntimeError
    assert target.read_text() == "first"
    assert names(target.parent) == ["page.html"]


def test_a_file_does_not_replace_a_folder(earlier):
    with pytest.raises(InputError, match="is a folder"), atomic_file(earlier):
        pass


def test_what_is_replaced_keeps_its_mode(earlier):
    (earlier / "old").chmod(0o600)
    earlier.chmod(0o750)
    with atomic_file(earlier / "old") as path:
        path.write_text("newer")
        assert path.parent.stat().st_mode & 0o077 == 0
    with atomic_folder(earlier) as folder:
        (folder / "old").write_text("newest")
    assert [path.stat().st_mode & 0o777 for path in (earlier, earlier / "old")] == [0o750, 0o600]


@pytest.mark.parametrize("writer", [atomic_file, atomic_folder])
def test_writers_at_one_time_all_succeed(tmp_path, writer):
    def write(number):
        with writer(tmp_path / str(number // 8)) as path:
            (path / "file" if path.is_dir() else path).touch()

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(write, range(200)))
    assert set(names(tmp_path)) == set(map(str, range(25)))


def test_a_folder_has_one_writer_at_a_time(earlier):
    with sole_writer(earlier), pytest.raises(InputError, match="another run is writing"), sole_writer(earlier):
        pass
    with sole_writer(earlier):
        assert names(earlier) == ["old"]
