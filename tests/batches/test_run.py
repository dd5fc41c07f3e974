import json
import os
import shutil
import signal
from pathlib import Path

import polars as pl
import psutil
import pytest

import pcapmp
from pcapmp import InputError
from pcapmp.batches.cluster import connect
from pcapmp.cli.main import run
from tests.support.samples import analyzed, pair

HEADER = "name,ingress,egress\n"


def write_manifest(folder, samples):
    """Copies the sample pairs, by the name that each gets in the batch."""
    rows = []
    for number, (name, sample) in enumerate(samples.items()):
        files = [f"{number}-{point}.gz" for point in ("in", "out")]
        for source, file in zip(pair(sample), files, strict=True):
            shutil.copy(source, folder / file)
        rows.append(",".join([name, *files]))
    (folder / "manifest.csv").write_text(HEADER + "\n".join(rows))
    return folder / "manifest.csv"


def statuses(result):
    return {row["name"]: row["status"] for row in result.details["pairs"].to_pylist()}


def test_a_local_batch_goes_on_past_a_bad_pair(tmp_path, capsys):
    manifest = write_manifest(tmp_path, {"../north": "shaper", "broken": "tcp", "=south": "fifo"})
    (tmp_path / "1-out.gz").write_text("not a capture")
    output = tmp_path / "out"

    assert run(["batch", str(manifest), "-o", str(output), "--workers", "1", "--json"]) == 2
    said = capsys.readouterr()
    north, broken, south = json.loads(said.out)["pairs"]
    assert [each["status"] for each in (north, broken, south)] == ["analyzed", "failed", "analyzed"]
    assert "1-out.gz" in broken["error"]
    assert "3 of 3" in said.err
    for file in ("aggregates", "curves"):
        assert set(pl.read_parquet(output / f"{file}.parquet")["name"]) == {"../north", "=south"}
    assert pcapmp.load(output / north["result"]).aggregates == analyzed("shaper").aggregates
    request = ["--rate", "1Mbps", "--burst", "2kB", "--delay", "1s"]
    assert run(["admit", str(output / north["result"]), *request]) == 0
    assert run(["admit", str(output), *request]) == 2


def test_a_local_cluster_listens_on_loopback_only():
    with connect(None, 1, 1):
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [each for process in processes for each in process.net_connections() if each.status == "LISTEN"]
    assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}


def test_a_rerun_analyses_only_what_changed(tmp_path, cluster):
    manifest = write_manifest(tmp_path, {"a": "shaper", "b": "shaper"})
    scheduler = cluster(1)

    def batch(**arguments):
        return pcapmp.batch(manifest, tmp_path / "out", scheduler=scheduler, **arguments)

    first, second = batch(), batch()
    assert statuses(first) == {"a": "analyzed", "b": "analyzed"}
    assert statuses(second) == {"a": "unchanged", "b": "unchanged"}
    assert (second.aggregates, second.curves) == (first.aggregates, first.curves)

    write_manifest(tmp_path, {"a": "fifo"}).write_text(HEADER + "a,0-in.gz,0-out.gz\nb,1-in.gz,1-out.gz")
    assert statuses(batch()) == {"a": "analyzed", "b": "unchanged"}
    assert statuses(batch(overhead_bytes=38)) == {"a": "analyzed", "b": "analyzed"}
    assert statuses(batch(overhead_bytes=38, force=True)) == {"a": "analyzed", "b": "analyzed"}


def test_a_worker_killed_in_mid_analysis_costs_a_retry(tmp_path, cluster):
    manifest = write_manifest(tmp_path, dict.fromkeys("abc", "shaper"))
    killed = str(tmp_path / "killed")

    def kill_the_first_worker(flows):
        try:
            Path(killed).mkdir()
        except FileExistsError:
            return ["x"] * len(flows)
        os.kill(os.getpid(), signal.SIGKILL)
        return None

    keys = {"site": kill_the_first_worker}
    result = pcapmp.batch(manifest, tmp_path / "out", scheduler=cluster(2), by="site", keys=keys)
    assert Path(killed).exists()
    assert statuses(result) == dict.fromkeys("abc", "analyzed")
    assert result.aggregates["rate_bps"].to_pylist() == analyzed("shaper").aggregates["rate_bps"].to_pylist() * 3


def test_workers_read_and_write_object_storage(s3, cluster):
    for source in pair("shaper"):
        s3.put_file(source, f"archive/day 1/{Path(source).name}")
    rows = "good,../day 1/ingress.pcap.gz,../day 1/egress.pcap.gz\ngone,../day 1/ingress.pcap.gz,missing.pcap\n"
    s3.pipe("archive/lists/manifest.csv", (HEADER + rows).encode())
    scheduler = cluster(1)

    result = pcapmp.batch("s3://archive/lists/manifest.csv", "s3://archive/out", scheduler=scheduler)
    assert statuses(result) == {"good": "analyzed", "gone": "failed"}
    summary = pcapmp.load("s3://archive/out")
    own = pcapmp.load("s3://archive/out/" + summary.aggregates["result"][0].as_py())
    assert own.aggregates == analyzed("shaper").aggregates
    assert own.metadata["inputs"][0] == "s3://archive/day 1/ingress.pcap.gz"

    patterns = {"ingress": "{name}/ingress.*", "egress": "{name}/egress.*"}
    for status in ("analyzed", "unchanged"):
        found = pcapmp.batch("s3://archive", "s3://archive/found", scheduler=scheduler, **patterns)
        assert statuses(found) == {"day 1": status}


def test_another_result_is_not_overwritten(tmp_path):
    analyzed("shaper").save(tmp_path / "out")
    with pytest.raises(InputError, match="no batch's"):
        pcapmp.batch(write_manifest(tmp_path, {"a": "shaper"}), tmp_path / "out")
