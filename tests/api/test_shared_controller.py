"""Reservations that several processes keep in one file."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from pcapmp import Controller, InputError
from pcapmp.cli.main import run
from tests.support.made_results import made_result
from tests.support.samples import analyzed

RESULT = made_result()  # it has room for 6 Mbit/s


def flow(rate):
    return {"rate_bps": rate, "burst_bytes": "2kB", "delay_ns": "1s"}


@pytest.fixture
def state(tmp_path):
    controller = Controller(RESULT)
    assert controller.reserve("old", **flow("1Mbps"))
    controller.save(tmp_path / "state.json")
    return tmp_path / "state.json"


def held(state):
    return Controller.load(state, RESULT).held


def test_a_save_keeps_what_another_reserved_and_released(state):
    one, other = Controller.load(state, RESULT), Controller.load(state, RESULT)
    one.release("old")
    assert one.reserve("a", **flow("2Mbps")) and other.reserve("b", **flow("2Mbps"))
    one.save(state)
    other.save(state)
    assert held(state) == other.held == ("a", "b")
    assert not other.reserve("c", **flow("3Mbps"))
    one.release("a")
    one.save(state)
    other.save(state)
    assert held(state) == ("b",)


@pytest.mark.parametrize(("name", "rate", "cause"), [("b", "4Mbps", "no longer fits"), ("a", "2Mbps", "named 'a'")])
def test_room_or_a_name_that_another_took_is_not_taken_again(state, name, rate, cause):
    one, other = Controller.load(state, RESULT), Controller.load(state, RESULT)
    assert one.reserve("a", **flow("2Mbps")) and other.reserve(name, **flow(rate))
    one.save(state)
    with pytest.raises(InputError, match=cause):
        other.save(state)
    other.release(name)
    other.save(state)
    assert held(state) == ("old", "a")


def test_a_new_controller_joins_a_file_that_appeared_after_it(state):
    controller = Controller(RESULT)
    controller.reserve("new", **flow("1Mbps"))
    os.utime(state, (2**32, 2**32))
    with pytest.raises(InputError, match="other options"):
        Controller(RESULT, alone=True).save(state)
    controller.save(state)
    assert held(state) == ("old", "new")


def test_a_new_controller_replaces_an_older_file_and_says_so(state, caplog):
    os.utime(state, (0, 0))
    Controller(RESULT).save(state)
    assert held(state) == ()
    assert "held 1 other flows" in caplog.text


def test_those_who_take_turns_fill_the_room_exactly(tmp_path):
    def reserve(name):
        with Controller.shared(tmp_path / "state.json", RESULT) as controller:
            return name if controller.reserve(name, **flow("0.5Mbps")) else None

    with ThreadPoolExecutor(6) as pool:
        admitted = list(filter(None, pool.map(reserve, map(str, range(18)))))
    assert len(admitted) == 12
    assert sorted(held(tmp_path / "state.json")) == sorted(admitted)


def test_a_block_that_fails_saves_nothing_and_one_may_save_early(state):
    with pytest.raises(KeyError), Controller.shared(state, RESULT) as controller:
        controller.reserve("a", **flow("1Mbps"))
        controller.save(state)
        controller.release("old")
        raise KeyError
    assert held(state) == ("old", "a")


def test_commands_at_one_time_never_overbook(tmp_path):
    RESULT.save(tmp_path / "result")
    words = [
        sys.executable,
        "-m",
        "pcapmp",
        "reserve",
        "result",
        "--rate",
        "2.5Mbps",
        "--burst",
        "2kB",
        "--delay",
        "1s",
    ]
    processes = {name: subprocess.Popen([*words, name], cwd=tmp_path, stdout=subprocess.DEVNULL) for name in "abc"}
    assert sorted(process.wait() for process in processes.values()) == [0, 0, 1]
    admitted = {name for name, process in processes.items() if process.returncode == 0}
    assert set(held(tmp_path / "pcapmp-reservations.json")) == admitted


def test_reserving_and_releasing_by_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    RESULT.save("result")

    def reserve(words):
        return run(f"reserve result --rate 5Mbps --burst 2kB --delay 1s {words}".split())

    assert run(["release", "a"]) == 2
    assert [reserve("a --alone"), reserve("b"), reserve("a"), reserve("b --epsilon 0.1")] == [0, 1, 2, 2]
    assert "was started with epsilon=None" in capsys.readouterr().err
    assert [run(["release", "a", "b"]), run(["release", "--list"])] == [2, 0]
    assert "5 Mbit/s" in capsys.readouterr().out
    assert run(["release", "a", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == {"released": ["a"], "held": []}
    assert reserve("b --json") == 0
    assert json.loads(capsys.readouterr().out)["held"] == ["b"]


def test_traffic_that_the_first_reservation_protects_stays_protected(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    analyzed("fifo").save("result")  # its packets already wait up to 70 ms

    def reserve(words):
        return run(f"reserve result --rate 100kbps --delay 2s --json {words}".split())

    assert reserve("a --burst 2kB --protect all:300ms") == reserve("b --burst 2kB --protect all:0.3s") == 0
    assert reserve("c --burst 2kB --protect all:1s") == 2
    capsys.readouterr()
    assert reserve("c --burst 1.5MB") == 1
    assert json.loads(capsys.readouterr().out)["code"] == "protected"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_state_that_windows_saved_loads(state, encoding):
    state.write_text(state.read_text(), encoding=encoding, newline="\r\n")
    assert held(state) == ("old",)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"alone": false', '"alone": "false"', "'alone' in the options .* wanted true or false"),
        ('"isolated"', '"isolate"', "'isolate' in the options is not understood"),
        ('"count": 1', '"count": true', "'count' in flow 1"),
        ('"count": 1', '"count": 9, "count": 1', "'count' is given twice"),
        ('"name": "old"', '"name": null', "'name' in flow 1"),
        ('"flows": [', '"flows": [{"name": "old", "preset": "g711", "delay_ns": "1s"},', "two flows are named 'old'"),
        ("1000000.0", "NaN", "flow 'old': rate"),
        ('"version": 1', '"version": 2, "more": 0', "upgrade"),
        ('"flows": [', '"flows": ' + "[" * 100_000, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_a_state_that_is_not_exactly_right_is_refused(state, old, new, cause):
    state.write_text(state.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"state.json: .*{cause}"):
        held(state)
