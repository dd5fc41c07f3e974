"""The script for tc, run by a real shell against a stand-in that only records its arguments."""

import dataclasses
import os
import shutil
import subprocess

import pyarrow as pa
import pytest

from pcapmp.errors import InputError
from pcapmp.export.tc import script
from pcapmp.results import store
from tests.support.samples import ROOT

pytestmark = pytest.mark.skipif(os.name != "posix" or not shutil.which("sh"), reason="needs a POSIX shell")
STORED = store.load(ROOT / "tests/results/format_1")


def with_path(*hops, **provenance):
    path = pa.table({"direction": ["forward", "reverse"][: len(hops)], "hops": list(hops)})
    made = dataclasses.replace(STORED.provenance, **{"options": {}} | provenance)
    return dataclasses.replace(STORED, details={"path": path}, provenance=made)


def ran(tables, tmp_path, *interfaces, lacking="nothing"):
    stand_in = f'tc() {{ case "$*" in *{lacking}*) return 2;; esac; echo "$*"; }}\n'
    words = ["sh", "-c", stand_in + script(tables), "path.sh", *interfaces]
    return subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    ("hops", "wanted"),
    [
        ("shaper(20Mbps, 15kB, buffer=75kB)", ["root handle 2: tbf rate 20000000bit burst 15000", "bfifo limit 75000"]),
        ("queue(8Mbps, overhead=10, cells=true, buffer_packets=9)", ["overhead 10 linklayer atm", "pfifo limit 9"]),
        ("link(8Mbps) + delay(2ms) + loss(0.01)", ["delay 2000us loss 1.000000%", "parent 1:1 handle 2: tbf"]),
        ("queue(8Mbps, scheduler=fair, dropper=codel)", ["fq_codel", "target 5000us interval 100000us noecn"]),
        ("queue(8Mbps, scheduler=priority, first=46)", ["htb default 2", "prio 1 quantum", "0xb8 0xfc flowid 2:1"]),
        ("parallel(link(1Mbps), link(3Mbps), first=10)", ["2:1 htb rate 1000000bit", "ip6 priority 0x28"]),
        ("parallel(link(1Mbps), link(1Mbps))", ["divisor 2"]),
        ("policer(1Mbps, 9kB)", ["police rate 1000000bit burst 9000"]),
    ],
)
def test_each_kind_of_path_is_built(hops, wanted, tmp_path):
    done = ran(with_path(hops), tmp_path, "eth1")
    assert (done.returncode, done.stderr) == (0, "")
    assert [words for words in wanted if words not in done.stdout] == []


def test_what_is_not_built_is_said(tmp_path):
    done = ran(with_path("link(9Mbps) + fifo(5Mbps, poisson(1Mbps)) + delay(1ms)"), tmp_path, "eth1", lacking="netem")
    assert done.returncode == 0 and "root handle 2: tbf rate 5000000bit" in done.stdout
    assert all(words in done.stderr for words in ("no netem", "queue(9Mbps)", "Send 1000000 bit/s"))


def test_the_reverse_path_goes_on_a_second_interface(tmp_path):
    tables = with_path("link(9Mbps)", "link(1Mbps)", options={"overhead_bytes": 38})
    assert "dev eth2 root handle 2: tbf rate 1000000bit" in ran(tables, tmp_path, "eth1", "eth2").stdout
    assert "rate 1000000bit" not in (forward := ran(tables, tmp_path, "eth1").stdout) and "overhead 24" in forward
    assert ran(tables, tmp_path).returncode == 2


def test_a_name_stays_text(tmp_path):
    names = ("a\ntouch one", "$(touch two)`touch three`\r'\"\\")
    assert ran(with_path("link(9Mbps)", inputs=names), tmp_path, "$(touch four)").returncode == 0
    assert not list(tmp_path.iterdir())


def test_a_result_without_a_model_is_refused():
    with pytest.raises(InputError, match="no model of the path"):
        script(STORED)
