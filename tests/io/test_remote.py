import random
import traceback

import pytest

import pcapmp
from pcapmp import InputError
from pcapmp.batches.pairs import find_pairs, read_manifest
from pcapmp.io.remote import list_files
from tests.support.processes import free_port

CONTENT = random.Random(0).randbytes(1_000_000)
SIGNATURE = "?X-Amz-Credential=key%2F2024&X-Amz-Signature=secret%2B"


def refusal(function, *arguments):
    """The message, having checked that not even the traceback holds the signature."""
    with pytest.raises(InputError) as raised:
        function(*arguments)
    assert "secret" not in "".join(traceback.format_exception(raised.value, limit=0))
    return str(raised.value)


def download(location):
    (file,) = list_files(location)
    with file.open() as opened:
        return opened.read()


def test_object_storage_is_listed_and_read_and_its_faults_are_named(s3, monkeypatch):
    s3.pipe({"archive/set/a0": CONTENT, "archive/set/a1": b"1", "archive/set/b[0]": b"2", "archive/set/sub/c": b"3"})
    for location, names in {"set": "a0 a1 b[0]", "set/": "a0 a1 b[0]", "set/a?": "a0 a1", "set/b[0]": "b[0]"}.items():
        found = [file.name for file in list_files(f"s3://archive/{location}")]
        assert found == [f"s3://archive/set/{name}" for name in names.split()]
    assert download("s3://archive/set/a0") == CONTENT
    assert "no such file" in refusal(list_files, "s3://archive/set/z*")
    assert "no such bucket" in refusal(list_files, "s3://archvie/a")
    assert "not a result" in refusal(pcapmp.load, "s3://archive/set")

    def every_reader_says(cause):
        s3.clear_instance_cache()
        for reader in list_files, read_manifest, pcapmp.load, lambda root: find_pairs(root, "{name}", None):
            assert cause in refusal(reader, "s3://archive/set")

    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")
    every_reader_says("Could not connect")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    every_reader_says("Unable to locate credentials")


def test_a_presigned_url_is_sent_as_it_is_and_never_shown(web, tmp_path):
    (tmp_path / "a").write_bytes(CONTENT)
    assert download(f"{web.url}/a{SIGNATURE}") == CONTENT
    assert web.requests == [("HEAD", f"/a{SIGNATURE}"), ("GET", f"/a{SIGNATURE}")]
    assert "secret" not in repr(list_files(f"{web.url}/a{SIGNATURE}"))
    assert refusal(download, f"{web.url}/b{SIGNATURE}") == f"{web.url}/b: cannot read it (no such file)"
    assert "answered 403 Forbidden" in refusal(download, f"{web.url}/a{SIGNATURE}&expired")
    assert "not completed" in refusal(download, f"{web.url}/a{SIGNATURE}&cut")
    assert "127.0.0.1" in refusal(download, f"http://me:secret@127.0.0.1:{free_port()}/a{SIGNATURE}")
    assert "URL" in refusal(download, f"http://127.0.0.1:port/a{SIGNATURE}")


def test_a_web_servers_index_lists_a_set(web, tmp_path):
    for name in "a0", "a1", "b":
        (tmp_path / name).write_bytes(b"x")
    assert [file.name for file in list_files(f"{web.url}/a*")] == [f"{web.url}/a0", f"{web.url}/a1"]
    assert len(list_files(f"{web.url}/")) == 3


def test_an_unknown_scheme_is_named():
    assert "nosuch://bucket/a: cannot open it" in refusal(list_files, "nosuch://bucket/a")


@pytest.mark.parametrize("kept", [0, 400])
def test_a_download_that_ends_before_its_known_size_is_an_error(web, tmp_path, kept):
    (tmp_path / "capture").write_bytes(bytes(1000))
    (file,) = list_files(f"{web.url}/capture")
    (tmp_path / "capture").write_bytes(bytes(kept))
    with pytest.raises(InputError, match=f"ended after {kept} of 1,000 bytes"), file.open() as opened:
        opened.read()
