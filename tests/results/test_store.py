import json
import os
import shutil

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pcapmp
from pcapmp import InputError
from pcapmp.results import store
from tests.support.samples import analyzed, pair


@pytest.fixture
def result():
    return analyzed("classes", by="dst_port", packets=True)


@pytest.fixture
def saved(result, tmp_path):
    result.save(tmp_path / "result")
    return tmp_path / "result"


def rewrite(path, change):
    table = pq.read_table(path)
    stored = json.loads(pq.read_metadata(path).metadata[b"pcapmp"])
    pq.write_table(table.replace_schema_metadata({"pcapmp": json.dumps(stored | change)}), path)


def test_a_result_comes_back_whole(result, saved):
    loaded = pcapmp.load(saved)
    assert loaded.aggregates == result.aggregates
    assert loaded.curves == result.curves
    assert loaded.packets == result.packets
    assert loaded.details == result.details
    assert loaded.metadata == result.metadata


def test_a_loaded_result_can_be_saved_over_itself(result, saved):
    pcapmp.load(saved).save(saved)
    assert pcapmp.load(saved).packets == result.packets


def test_every_file_says_where_it_came_from(saved):
    for path in saved.iterdir():
        stored = json.loads(pq.read_metadata(path).metadata[b"pcapmp"])
        assert (stored["format_version"], stored["version"]) == (1, pcapmp.__version__)
        assert stored["inputs"] == pair("classes")
        assert stored["options"]["by"] == ["dst_port"]


def test_other_readers_see_plain_types(saved):
    assert pl.read_parquet_schema(saved / "curves.parquet") == {
        "aggregate": pl.String,
        "direction": pl.String,
        "window_start_ns": pl.Int64,
        "kind": pl.String,
        "t_ns": pl.Int64,
        "bytes": pl.Int64,
        "rate_bps": pl.Float64,
    }


def test_a_new_result_leaves_no_file_of_the_earlier_one(saved):
    analyzed("shaper").save(saved)
    assert not (saved / "packets.parquet").exists()
    assert pcapmp.load(saved).packets is None


@pytest.mark.parametrize("name", ["notes.txt", "mine.parquet"])
def test_a_folder_with_the_users_own_file_is_not_replaced(result, saved, name):
    pq.write_table(pa.table({"x": [1]}), saved / name)
    with pytest.raises(InputError, match=name):
        result.save(saved)
    assert (saved / name).exists()


def test_a_file_is_not_replaced(result, tmp_path):
    (tmp_path / "capture").write_text("mine")
    with pytest.raises(InputError, match="is a file"):
        result.save(tmp_path / "capture")


def test_a_newer_format_asks_for_an_upgrade(saved):
    rewrite(saved / "aggregates.parquet", {"format_version": 2})
    with pytest.raises(InputError, match=r"newer format 2.*upgrade"):
        pcapmp.load(saved)


def test_entries_that_a_later_release_adds_are_passed_over(result, saved):
    rewrite(saved / "aggregates.parquet", {"site": "north"})
    assert pcapmp.load(saved).aggregates == result.aggregates


@pytest.mark.parametrize("name", ["aggregates.parquet", "curves.parquet"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-100]),
        lambda path: path.write_bytes(path.read_bytes()[:40] + bytes(200) + path.read_bytes()[240:]),
        lambda path: pq.write_table(pa.table({"x": [1]}), path),
    ],
    ids=["missing", "empty", "cut", "overwritten", "foreign"],
)
def test_a_damaged_file_is_named(saved, name, damage):
    damage(saved / name)
    with pytest.raises(InputError, match=name):
        pcapmp.load(saved)


def test_curves_of_another_result_are_refused(saved, tmp_path):
    analyzed("shaper").save(tmp_path / "other")
    shutil.copy(tmp_path / "other/curves.parquet", saved)
    with pytest.raises(InputError, match="another result"):
        pcapmp.load(saved)


def flip(path, at, bit=0):
    content = bytearray(path.read_bytes())
    content[at] ^= 1 << bit
    path.write_bytes(content)


def test_no_flipped_bit_changes_a_result(result, saved):
    path = saved / "aggregates.parquet"
    size_bytes, refused = path.stat().st_size, 0
    places = [*range(0, size_bytes, size_bytes // 150), *range(size_bytes - 8, size_bytes)]
    for at in places:
        flip(path, at, at % 8)
        try:
            loaded = pcapmp.load(saved)
            assert (loaded.aggregates, loaded.metadata) == (result.aggregates, result.metadata)
        except InputError:
            refused += 1
        flip(path, at, at % 8)
    assert refused >= len(places) - 2  # only a flip in the seal itself can pass


@pytest.mark.parametrize("text", [b'"overhead_bytes": 14', b'"overhead_bytes', b"delay_p99_ns"])
def test_a_damaged_footer_is_refused(saved, text):
    path = saved / "aggregates.parquet"
    flip(path, path.read_bytes().index(text) + len(text) - 1, 2)
    with pytest.raises(InputError, match=r"aggregates.parquet: is damaged .its footer"):
        pcapmp.load(saved)


def test_packets_are_checked_on_request(saved):
    flip(saved / "packets.parquet", 1000)
    store.load(saved)
    with pytest.raises(InputError, match=r"packets.parquet: is damaged"):
        store.load(saved, check_packets=True)


def test_a_table_that_another_program_rewrote_opens(result, saved):
    pq.write_table(pq.read_table(saved / "curves.parquet"), saved / "curves.parquet")
    assert pcapmp.load(saved).curves == result.curves


def test_a_reader_gets_the_result_that_replaces_the_one_that_it_began(saved, monkeypatch):
    newer, opened, open_file = [analyzed("shaper")], [], store._open

    def open_after_a_save(location):
        opened.append(location)
        if len(opened) == 2:
            newer[0].save(saved)
        return open_file(location)

    monkeypatch.setattr(store, "_open", open_after_a_save)
    assert pcapmp.load(saved).aggregates == newer[0].aggregates


def test_a_folders_name_need_not_be_utf_8(result, tmp_path):
    folder = tmp_path / os.fsdecode(b"r\xe9sultat")
    result.save(folder)
    result.save(folder)
    pcapmp.load(folder).export(folder.with_suffix(".csv"))
    assert pcapmp.load(folder).packets == result.packets


def test_one_table_can_be_read_alone(result, saved):
    (saved / "curves.parquet").unlink()
    assert store.load_table(saved, "flows").to_pylist() == result.details["flows"].to_pylist()
    assert store.load_table(saved, "changes") is None
