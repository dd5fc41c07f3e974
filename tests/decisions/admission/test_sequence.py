"""Lists of requests."""

import pytest

from pcapmp import InputError
from tests.support.made_results import MS, made_result, row


def flow(rate="1Mbps", burst="2kB", delay="1s", **more):
    return {"rate_bps": rate, "burst_bytes": burst, "delay_ns": delay} | more


def answers(decisions):
    return [each.decision for each in decisions]


def test_only_admitted_flows_count_against_the_next():
    decisions = made_result().admit_all([flow("4Mbps"), flow("3Mbps"), flow("2Mbps"), flow("1bps")])
    assert answers(decisions) == ["admit", "reject", "admit", "reject"]
    assert [each.max_rate_bps for each in decisions] == [6e6, 2e6, 2e6, 0]
    assert decisions[2].delay_bound_ns == 16 * MS


def test_flows_count_against_each_other_when_alone():
    assert answers(made_result().admit_all([flow("5Mbps")] * 2, alone=True)) == ["admit", "reject"]


def test_a_patient_flow_may_not_break_an_earlier_promise():
    decisions = made_result().admit_all([flow(delay="20ms", name="voice"), flow(burst="50kB"), flow(burst="6kB")])
    assert answers(decisions) == ["admit", "reject", "admit"]
    assert "20 ms promised to 'voice'" in decisions[1].reason
    assert "--delay" not in decisions[1].advice  # the target that it misses is not its own


def test_aggregates_share_a_link_unless_isolated():
    result = made_result(row(aggregate="a"), row(aggregate="b"), row(aggregate="a", direction="reverse"))
    flows = [flow("5Mbps", aggregate="a"), flow("5Mbps", aggregate="b"), flow("5Mbps", direction="reverse")]
    shared = result.admit_all(flows)
    assert answers(shared) == ["admit", "unknown", "admit"]
    assert shared[1].max_rate_bps == 1e6
    assert "--isolated" in shared[1].reason
    assert all(result.admit_all(flows, isolated=True))


def test_a_promise_in_another_aggregate_is_kept():
    result = made_result(row(aggregate="a"), row(aggregate="b"))
    flows = [flow(delay="20ms", aggregate="a"), flow(burst="50kB")]
    assert answers(result.admit_all(flows, aggregate="b")) == ["admit", "unknown"]


@pytest.mark.parametrize(
    "content",
    [
        b"name,rate,burst,delay\nvideo,1.5Mbps,5kB,20ms\n",
        "Flows for May\r\n\r\nName;Rate (Mbit/s);Burst [kB];Delay (ms);Peak\r\nvideo;1,5;5;20;-\r\n;;;\r\n".encode(
            "utf-16"
        ),
        b"\xef\xbb\xbfdelay_ns\tburst_bytes\trate_bps\tflow\n2.00E+07\t5000\t1500000\tvideo",
        b'name,rate_kbps,burst,delay_ms,direction\n"video", 1.5 Mbit/s ,5000,20,Forward\n',
    ],
)
def test_reads_csv_as_spreadsheets_save_it(tmp_path, content):
    (tmp_path / "flows.csv").write_bytes(content)
    result = made_result()
    assert result.admit_all(tmp_path / "flows.csv") == result.admit_all([flow(1.5e6, 5000, 20 * MS, name="video")])
    assert not result.admit_all([flow(4.5e6 + 1), flow(1.5e6)])[1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("rate,burst,delay\n1Mbps,2kB,1s\n5,2kB,1s", "line 3: rate: '5' has no unit"),
        ("rate,burst,delay\n1Mbps,,1s", "line 2: the burst is missing"),
        ("rate;burst;delay\n1Mbps;15.000;1s", "ambiguous"),
        ("rate_kbps;burst;delay_ms\n1.500;2kB;0,5", "ambiguous"),
        ("rate_kbps;burst;delay\n1,500;2kB;1s", "ambiguous"),
        ("rate,burst,delay,aggregate\n1Mbps,2kB,1s,voice", "line 2: there is no aggregate 'voice'"),
        ("rate,burst,delay\n", "no requests"),
        ("rate,delay\n1Mbps,1s", "line 2: the burst is missing"),
        ("rate,burst\n1Mbps,2kB", "no header row"),
    ],
)
def test_refuses_a_bad_file_whole(tmp_path, content, cause):
    (tmp_path / "flows.csv").write_text(content)
    with pytest.raises(InputError, match=cause):
        made_result().admit_all(tmp_path / "flows.csv")
