"""A result and a controller's state from the first release with a model of the path. Its files have no checksums.

The result is of the sample `fifo`: 19.7 Mbit/s through a link of 30 Mbit/s. The controller holds 8.4 Mbit/s more.
Every later release must open both, whole. Never write these files again.
"""

import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import pcapmp

FOLDER = Path(__file__).with_name("release_1_1")
FLOW = {"burst_bytes": "10kB", "delay_ns": "200ms"}


@pytest.fixture(scope="module")
def result():
    return pcapmp.load(FOLDER / "result")


@pytest.mark.parametrize("file", sorted(FOLDER.glob("result/*.parquet")), ids=lambda file: file.stem)
def test_every_stored_value_comes_back(result, file):
    stored = pq.read_table(file)
    opened = result.details[file.stem] if file.stem in result.details else getattr(result, file.stem)
    assert opened.select(stored.column_names).to_pylist() == stored.to_pylist()


def test_it_still_decides(result):
    assert result.path["link_rate_bps"][0].as_py() == pytest.approx(30e6, rel=0.001)
    assert [result.admit(rate_bps=rate, **FLOW).decision for rate in ("4Mbps", "25Mbps")] == ["admit", "reject"]


def test_its_reservations_still_count(result, tmp_path):
    state = shutil.copy(FOLDER / "controller.json", tmp_path)
    controller = pcapmp.Controller.load(state, result)
    assert controller.held == ("video", "calls")
    assert not controller.reserve("more", rate_bps="4Mbps", **FLOW)
    controller.release("video")
    assert controller.reserve("more", rate_bps="4Mbps", **FLOW)
    controller.save(state)
    assert pcapmp.Controller.load(state, result).held == ("calls", "more")


@pytest.mark.parametrize("damaged", [b'"overhead_bytes": 10', b'"overhead_bytew": 14'])
def test_damage_to_its_description_is_noticed_without_a_checksum(tmp_path, damaged):
    file = shutil.copytree(FOLDER / "result", tmp_path / "result") / "aggregates.parquet"
    file.write_bytes(file.read_bytes().replace(b'"overhead_bytes": 14', damaged))
    with pytest.raises(pcapmp.InputError, match="damaged"):
        pcapmp.load(file.parent)
