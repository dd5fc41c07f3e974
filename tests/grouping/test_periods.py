"""--start and --end."""

import datetime
import time

import numpy as np
import pytest

import pcapmp
from pcapmp.errors import InputError
from pcapmp.grouping.periods import checked_period, period_ns
from pcapmp.labels import clock_times
from tests.matching.scenes import MS, S, numbered, records
from tests.support.captures import EPOCH_NS, pcap

# EPOCH_NS is 2023-11-14 22:13:20 UTC. In Berlin, this span runs from 23:13:20 to 01:13:20 of the next day.
SPAN_NS = EPOCH_NS, EPOCH_NS + 7200 * S


@pytest.fixture(autouse=True)
def in_berlin():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("moment", "since_ns"),
    [
        ("2023-11-14T22:13:21Z", S),
        ("2023-11-14 23:13:21.000000007+01:00", S + 7),
        ("2023-11-14 17:13:21,5 -0500", 1500 * MS),
        ("2023-11-14 22:14 UTC", 40 * S),
        ("20231114T221321.25Z", 1250 * MS),
        ("2023-11-14T23:14", 40 * S),
        ("2023-11-15", 2800 * S),
        ("23:14", 40 * S),
        ("22:14Z", 40 * S),
        ("0:00:00.001", 2800 * S + MS),
        ("23:00", -800 * S),
        ("02:00", 10_000 * S),
        ("+90s", 90 * S),
        (EPOCH_NS + 5, 5),
        (np.int64(EPOCH_NS + 5), 5),
        (datetime.datetime(2023, 11, 14, 22, 14, tzinfo=datetime.UTC), 40 * S),
        (datetime.time(23, 14), 40 * S),
    ],
)
def test_the_forms_of_a_time(moment, since_ns):
    assert period_ns(*checked_period(moment, None), SPAN_NS)[0] == EPOCH_NS + since_ns
    assert period_ns(*checked_period(None, moment), SPAN_NS)[1] == EPOCH_NS + since_ns


def test_in_a_capture_of_days_the_end_follows_the_start():
    start_ns, end_ns = period_ns("22:00", "06:00", (EPOCH_NS, EPOCH_NS + 3 * 86_400 * S))
    assert clock_times([start_ns, end_ns]) == ["2023-11-15 22:00:00", "2023-11-16 06:00:00"]


@pytest.mark.parametrize(
    ("start", "end", "cause"),
    [
        ("yesterday", None, "--start 'yesterday' is not a time: wanted"),
        (None, "25:00", "--end '25:00' is not a time .hour"),
        ("2023-02-30", None, "day is out of range"),
        ("9999-01-01", None, "1970 to 2262"),
        ("+90", None, "is not a time"),
        ("90s", None, r"\+90s"),
        (1_700_000_000, None, "is not a time"),
        ("+2s", "+1s", "is not after"),
        ("2023-11-14T23:00", "2023-11-14T22:00Z", "is not after"),
    ],
)
def test_a_bad_time_is_refused_before_any_file_is_read(start, end, cause):
    with pytest.raises(InputError, match=cause):
        pcapmp.analyze("no such file", start=start, end=end)


@pytest.fixture
def files(tmp_path):
    """A packet each second, which takes 1.5 s. Numbers 5 and 20 are lost."""
    through = [n for n in range(40) if n not in (5, 20)]
    before = records(np.arange(40) * S, map(numbered, range(40)))
    after = records(np.array(through) * S + 1500 * MS, [numbered(n, ttl=63) for n in through])
    for name, capture in ("in", before), ("out", after):
        (tmp_path / name).write_bytes(pcap(capture))
    return tmp_path / "in", tmp_path / "out"


def test_packets_are_chosen_by_arrival(files):
    result = pcapmp.analyze(*files, start="+10s", end="2023-11-14 23:13:50", clock="sync")
    (row,) = result.aggregates.to_pylist()
    assert (row["packets"], row["lost"], row["unexpected"], row["outside"]) == (19, 1, 0, 0)
    assert result.metadata["skipped"] == {"left out by --start or --end": 20}
    assert result.metadata["options"]["end"] == "2023-11-14T22:13:50Z"


def test_validate_checks_other_captures_whole(files):
    assert pcapmp.analyze(*files, start="+5s", filter="udp", clock="sync").validate(*files).packets == 38


def test_a_period_without_packets_says_when_there_are_some(files):
    with pytest.raises(InputError, match=r"from 2023-11-14 23:13:20 \+0100 to 2023-11-14 23:13:59 \+0100"):
        pcapmp.analyze(*files, start="22:13:30", end="22:13:40")
    with pytest.raises(InputError, match="is not after"):
        pcapmp.analyze(*files, start="23:13:40", end="23:13:30")


def test_a_table():
    table = {"arrival_ns": [7, 7 + S, 7 + 2 * S], "departure_ns": [9, 9 + S, 9 + 2 * S], "size": [1, 2, 4]}
    assert pcapmp.analyze_table(table, start="+1s").aggregates["bytes"].to_pylist() == [6]
    with pytest.raises(InputError, match="captures only"):
        pcapmp.analyze_table(table, filter="udp")
