import csv
import json
from fractions import Fraction

import numpy as np
import pytest

from pcapmp import InputError
from pcapmp.cli.main import run
from pcapmp.minplus import Curve, convex_hull, delay_bound, minimum, rate_latency, token_bucket
from tests.support.made_results import MS, made_result, row, thin_row
from tests.support.samples import analyzed

TIMES_NS = np.geomspace(1, 1e11, 2000)


def csv_rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def saihu(result, tmp_path):
    result.export(tmp_path / "net.saihu.json")
    return json.loads((tmp_path / "net.saihu.json").read_text())


def served_bytes(server):
    """A Mbit/s for a microsecond is a bit."""
    curve = server["service_curve"]
    lines = zip(curve["latencies"], curve["rates"], strict=True)
    return np.max([rate * np.maximum(TIMES_NS / 1e3 - latency, 0) / 8 for latency, rate in lines], axis=0)


def test_labels_stay_text_in_csv(tmp_path):
    labels = ["=1+1", '-2,"x"\ny', "@größe", "dst_port=9000"]
    result = made_result(*(row(aggregate=label, window_start_ns=1_700_000_000_123_456_789) for label in labels))
    for table in "aggregates", "curves":
        result.export(tmp_path / "out.csv", table=table)
        rows = csv_rows(tmp_path / "out.csv")
        assert list(dict.fromkeys(each["aggregate"] for each in rows)) == [*("'" + x for x in labels[:3]), labels[3]]
        assert rows[0]["window_start_ns"] == "1700000000123456789"


def test_every_table_can_be_exported(tmp_path):
    result = analyzed("shaper", packets=True)
    for name, table in {"packets": result.packets, **result.details}.items():
        result.export(tmp_path / "out.csv", table=name)
        assert len(csv_rows(tmp_path / "out.csv")) == len(table)


def test_json_holds_the_tables(tmp_path):
    result = analyzed("tcp")
    result.export(tmp_path / "out.json")
    said = json.loads((tmp_path / "out.json").read_text())
    assert said["aggregates"] == result.aggregates.to_pylist()
    assert said["curves"] == result.curves.to_pylist()
    assert said["metadata"]["format_version"] == 1


def test_saihu_gets_bounds_on_the_safe_side(tmp_path):
    result = analyzed("shaper")
    network = saihu(result, tmp_path)
    (flow,), (server,) = network["flows"], network["servers"]
    assert flow["path"] == [server["name"]]
    assert [network["network"][f"{each}_unit"] for each in ("time", "data", "rate")] == ["us", "B", "Mbps"]
    assert np.all(served_bytes(server) <= result.curve()(TIMES_NS) + 1e-3)
    buckets = zip(flow["arrival_curve"]["bursts"], flow["arrival_curve"]["rates"], strict=True)
    arrived = np.min([burst + rate * TIMES_NS / 8e3 for burst, rate in buckets], axis=0)
    envelope = result.curve("envelope")(TIMES_NS)
    assert np.all(envelope - 1e-3 <= arrived) and arrived[-1] <= envelope[-1] + 5


@pytest.mark.parametrize("sample", ["shaper", "fifo", "tcp", "classes", "mixed"])
def test_saihus_first_bucket_and_first_line_give_nearly_our_bound(sample, tmp_path):
    """Saihu sorts buckets by burst and lines by latency, and xTFA reads the first of each."""
    result = analyzed(sample)
    network = saihu(result, tmp_path)
    arrival, service = network["flows"][0]["arrival_curve"], network["servers"][0]["service_curve"]
    assert network["flows"][0]["path"] == [network["servers"][0]["name"]] == ["all-forward"]
    burst_bytes, rate_mbps = min(zip(arrival["bursts"], arrival["rates"], strict=True))
    latency_us, served_mbps = min(zip(service["latencies"], service["rates"], strict=True))
    assert rate_mbps <= served_mbps
    measured = minimum(result.curve("envelope"), token_bucket(0, result.aggregates["bytes"][0].as_py()))
    ours_ns = delay_bound(measured, convex_hull(result.curve()))
    assert 0.999 * ours_ns <= 1e3 * (latency_us + 8 * burst_bytes / served_mbps) <= 1.5 * ours_ns


def test_saihu_gets_traffic_that_outruns_its_guarantee_only_as_far_as_it_was_measured(tmp_path, caplog):
    result = made_result(row(guarantee=rate_latency("1Mbps", MS), bytes=1_010_000))  # 10 kB, then 2 Mbit/s for 4 s
    (flow,) = saihu(result, tmp_path)["flows"]
    assert flow["arrival_curve"] == {"bursts": [pytest.approx(510_500, abs=1)], "rates": [0.999]}
    assert "only as many bytes as were measured" in caplog.text


def test_saihu_gets_the_convex_hull_from_the_first_line_that_carries_the_traffic(tmp_path):
    guarantee = Curve([0, MS, 20 * MS, 30 * MS], [0, 125, 20_000, 30_000], [1e6, 8e6, 8e6, 20e6])
    (server,) = saihu(made_result(row(guarantee=guarantee)), tmp_path)["servers"]
    later = TIMES_NS > MS
    np.testing.assert_allclose(served_bytes(server)[later], convex_hull(guarantee)(TIMES_NS)[later], atol=0.01)
    assert min(server["service_curve"]["rates"]) > 2


def exact(number):
    return Fraction(int(number["num"]), int(number["den"])) if isinstance(number, dict) else Fraction(number)


def test_nancy_gets_every_curve_with_its_jumps(tmp_path):
    result = analyzed("tcp")
    result.export(tmp_path / "curves.nancy.json")
    entries = json.loads((tmp_path / "curves.nancy.json").read_text())["curves"]
    assert len(entries) == len(result.curves.group_by(["direction", "kind"]).aggregate([])) >= 3
    for entry in entries:
        ours, curve = result.curve(entry["kind"], direction=entry["direction"]), entry["curve"]
        elements, time, reached = curve["baseSequence"]["elements"], 0, 0
        for point, segment in zip(elements[::2], elements[1::2], strict=True):
            assert (point["type"], segment["type"]) == ("point", "segment")
            assert (exact(point["time"]), exact(segment["startTime"]), exact(point["value"])) == (time, time, reached)
            end, value, slope = (exact(segment[name]) for name in ("endTime", "rightLimitAtStartTime", "slope"))
            assert end > time and value >= reached and slope >= 0
            assert float(value) == pytest.approx(ours(float(time * 10**9)), abs=1)
            assert float(value + slope * (end - time) / 2) == pytest.approx(
                ours(float((time + end) * 10**9 / 2)), abs=1
            )
            time, reached = end, value + slope * (end - time)
        start, length, height = (exact(curve[f"pseudoPeriod{name}"]) for name in ("Start", "Length", "Height"))
        assert (start, start + length, value) == (exact(point["time"]), time, exact(point["value"]))
        assert 8 * height / length == ours.rate_bps[-1]


def test_saihu_gets_the_worst_window_and_says_what_it_cannot_hold(tmp_path, caplog):
    slow = row(window_start_ns=9, guarantee=rate_latency("4Mbps", "3ms"), latency_relative=True)
    (server,) = saihu(made_result(row(window_start_ns=0), slow, thin_row(aggregate="b")), tmp_path)["servers"]
    assert server["service_curve"] == {"latencies": [3000], "rates": [4]}
    assert "relative" in caplog.text
    assert "left out 1" in caplog.text


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("out.txt", {}, "--format"),
        ("out.txt", {"format": "xml"}, "no format 'xml'"),
        ("out.txt", {"format": "csv", "table": "packets"}, "has aggregates, curves"),
        ("out.sh", {}, "model"),
        ("out.txt", {"format": "saihu"}, "no aggregate"),
    ],
)
def test_a_failure_leaves_the_earlier_file(tmp_path, name, arguments, cause):
    (tmp_path / name).write_text("earlier")
    with pytest.raises(InputError, match=cause):
        made_result(thin_row()).export(tmp_path / name, **arguments)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]


def test_the_command_does_not_overwrite_its_result(tmp_path):
    made_result().save(tmp_path / "result")
    words = ["export", str(tmp_path / "result"), "--format", "csv", "-o"]
    assert run([*words, str(tmp_path / "result" / "curves.parquet")]) == 2
    assert run([*words, str(tmp_path / "out")]) == 0
    assert csv_rows(tmp_path / "out")[0]["verdict"] == "linear"
