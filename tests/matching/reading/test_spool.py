import os
import subprocess
import sys
import tempfile
import threading

import numpy as np
import pytest

from pcapmp.capture.containers import window
from pcapmp.capture.reader import Capture
from pcapmp.capture.records import DIGEST_BYTES, PACKET
from pcapmp.errors import InputError
from pcapmp.grouping.captures import match
from pcapmp.matching.reading import spool
from pcapmp.options import MatchOptions
from pcapmp.runtime.workspace import Workspace
from tests.matching.scenes import Seen
from tests.matching.test_match import SCENE
from tests.support.captures import pcap

CAPTURE = pcap(SCENE.before, snap=128)


@pytest.fixture
def files(monkeypatch):
    """The spool's files. Each holds one small batch."""
    made, make = [], tempfile.TemporaryFile
    monkeypatch.setattr(window, "CHUNK_BYTES", 4096)
    monkeypatch.setattr(spool, "FILE_BYTES", 1)
    monkeypatch.setattr(spool, "MOST_LEAD_FILES", 3)
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **how: made.append(make(**how)) or made[-1])
    return made


def piped(path, *pieces, between=lambda: None):
    def write():
        with path.open("wb", buffering=0) as pipe:
            for piece in pieces:
                pipe.write(piece)
                between()

    os.mkfifo(path)
    threading.Thread(target=write, daemon=True).start()
    return path


def whole(batches):
    return np.concatenate([each.packets for each in batches], dtype=PACKET)


def test_every_pass_gives_what_the_file_gives(tmp_path, files):
    (tmp_path / "file").write_bytes(CAPTURE)
    with Capture(tmp_path / "file") as capture:
        wanted = np.concatenate(list(capture.batches(DIGEST_BYTES)), dtype=PACKET)
    with Capture(piped(tmp_path / "pipe", CAPTURE)) as capture, spool.Spool(capture, DIGEST_BYTES, None, 2) as kept:
        for last in (False, False, True, True):
            assert (whole(kept.batches(last)) == wanted).all()
    assert len(files) > 20
    assert all(file.closed for file in files)


def test_the_last_pass_bounds_the_files_that_exist(tmp_path, files):
    with Capture(piped(tmp_path / "pipe", CAPTURE)) as capture, spool.Spool(capture, DIGEST_BYTES, None, 1) as kept:
        next(kept.batches(last=False))
        counts = [sum(not file.closed for file in files) for _ in kept.batches(last=True)]
    assert len(counts) > 20
    assert max(counts) <= spool.MOST_LEAD_FILES + 1


def test_closing_ends_a_pass_that_waits_for_a_silent_pipe(tmp_path, files):
    never = threading.Event()
    pipe = piped(tmp_path / "pipe", CAPTURE[:10_000], between=never.wait)
    with Capture(pipe) as capture, spool.Spool(capture, DIGEST_BYTES, None, 1) as kept:
        batches = kept.batches(last=True)
        next(batches)
        threading.Timer(0.05, kept.close).start()
        assert len(list(batches)) <= 1
    never.set()


def test_a_folder_that_takes_no_files_is_named(tmp_path):
    with (
        Capture(piped(tmp_path / "pipe", CAPTURE)) as capture,
        spool.Spool(capture, DIGEST_BYTES, tmp_path / "gone", 1) as kept,
        pytest.raises(InputError, match=r"gone: cannot keep the packets of .*pipe there"),
    ):
        next(kept.batches(last=False))


def test_pipes_that_are_longer_than_the_lead_match_like_files(tmp_path, files):
    pipes = piped(tmp_path / "before", CAPTURE), piped(tmp_path / "after", pcap(SCENE.after, snap=128))
    assert Seen(match(*pipes, MatchOptions(), Workspace())).delays_ns() == SCENE.delays_ns


def test_an_error_ends_the_command_while_standard_input_is_silent(tmp_path):
    words = [sys.executable, "-m", "pcapmp", "analyze", "-", tmp_path / "typo.pcap", "-o", tmp_path / "result"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert process.wait(60) == 2
        assert "typo.pcap: no such file" in process.stderr.read()
