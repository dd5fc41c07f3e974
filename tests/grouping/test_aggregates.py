"""--by, --where, and keys that are plugged in."""

import subprocess
import sys

import numpy as np
import polars as pl
import pytest

from pcapmp.errors import InputError
from pcapmp.grouping import groups as grouping
from pcapmp.grouping.captures import match
from pcapmp.options import MatchOptions
from pcapmp.runtime.workspace import Workspace
from tests.matching.scenes import MS, numbered, records

FLOWS = [{"src": f"10.0.{n // 2}.{n}", "dst_port": 9000 + 1000 * (n % 2), "dscp": 46 * (n == 0)} for n in range(4)]
BEFORE = records(np.arange(40) * MS, [numbered(n, **FLOWS[n % 4]) for n in range(40)])
AFTER = records(np.arange(1, 41) * MS, [numbered(n, **FLOWS[n % 4] | {"ttl": 63, "dscp": 8}) for n in range(40)])


def packets(seen):
    return {label: seen.counts(label)["packets"] for label, _ in seen.labels}


@pytest.mark.parametrize(
    ("by", "wanted"),
    [
        (("dst_port", "proto"), {"dst_port=9000,proto=17": 20, "dst_port=10000,proto=17": 20}),
        (("src/24",), {"src/24=10.0.0.0/24": 20, "src/24=10.0.1.0/24": 20}),
        (("dscp",), {"dscp=0": 30, "dscp=46": 10}),
        (("vlan",), {"vlan=none": 40}),
    ],
)
def test_by(once, by, wanted):
    seen = once(BEFORE, AFTER, by=by)
    assert list(packets(seen).items()) == list(wanted.items())
    assert seen.matched.groups.column_names == ["aggregate", "direction", *by]


def test_by_flow_and_where(once):
    seen = once(BEFORE, AFTER, by=("flow",), where="dst_port = 9000 AND \"src/24\" = '10.0.1.0/24'")
    assert packets(seen) == {"src=10.0.1.2,dst=198.51.100.2,proto=17,src_port=4000,dst_port=9000": 10}
    assert seen.matched.skipped == {"left out by --where": 30}


def test_where_that_keeps_nothing(once):
    with pytest.raises(InputError, match="keeps none of the 40 packets"):
        once(BEFORE, AFTER, where="vlan = 7")


def test_too_many_aggregates(once, monkeypatch):
    monkeypatch.setattr(grouping, "MOST_AGGREGATES", 3)
    with pytest.raises(InputError, match="makes 4 aggregates, and the limit is 3"):
        once(BEFORE, AFTER, by=("flow",))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"by": ("port",)}, "no key 'port'; the keys are src, dst"),
        ({"where": "port = 80"}, "no key 'port'"),
        ({"where": "dst_port = 80 tcp"}, "--where 'dst_port = 80 tcp'"),
        ({"where": "src = 10.0.0.1"}, "--where"),
        ({"where": "src = 5"}, "cannot compare"),
        ({"where": "dst_port"}, "not a condition"),
        ({"where": "dst_port IN (SELECT a FROM read_csv('ports.csv'))"}, "without a subquery"),
        ({"keys": {"src": len}}, "built in"),
    ],
)
def test_mistakes_are_refused_before_any_file_is_read(options, cause):
    with pytest.raises(InputError, match=cause):
        match("no such file", None, MatchOptions(**options), Workspace())


@pytest.mark.parametrize(
    "voice",
    [
        lambda flows: flows["dscp"] == 46,
        lambda flows: pl.col("dscp") == 46,
        lambda flows: flows["dscp"].to_numpy() == 46,
        lambda flows: [dscp == 46 for dscp in flows["dscp"]],
    ],
)
def test_key_functions(once, voice):
    assert packets(once(BEFORE, AFTER, by=("voice",), keys={"voice": voice})) == {"voice=False": 30, "voice=True": 10}
    assert packets(once(BEFORE, AFTER, where="voice", keys={"voice": voice})) == {"all": 10}


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda flows: 1 / 0, "ZeroDivisionError"),
        (lambda flows: [1], "gave 1 values"),
        (lambda flows: "x", "gave a str"),
    ],
)
def test_key_functions_that_fail(once, function, cause):
    with pytest.raises(InputError, match=f"the key 'mine'.*{cause}"):
        once(BEFORE, AFTER, by=("mine",), keys={"mine": function})


PROJECT = """
[build-system]
requires = ["hatchling"]
build-backend = "hatchling.build"

[project]
name = "sites"
version = "1"

[project.entry-points."pcapmp.keys"]
site = "sites:site"
broken = "sites:missing"
"""
MODULE = """
def site(flows):
    return ["north" if src.startswith("10.0.0.") else "south" for src in flows["src"]]
"""


def test_a_key_from_an_installed_package(once, tmp_path, monkeypatch):
    source, target = tmp_path / "source", tmp_path / "installed"
    (source / "sites").mkdir(parents=True)
    (source / "pyproject.toml").write_text(PROJECT)
    (source / "sites" / "__init__.py").write_text(MODULE)
    offline = ["--no-index", "--no-build-isolation", "--no-deps", "--disable-pip-version-check", "--no-cache-dir"]
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", *offline, "--target", target, source], check=True)
    monkeypatch.syspath_prepend(target)

    assert packets(once(BEFORE, AFTER, by=("site",))) == {"site=north": 20, "site=south": 20}
    assert packets(once(BEFORE, AFTER, where="site = 'north' AND dscp = 0")) == {"all": 10}
    with pytest.raises(InputError, match="cannot be loaded from sites:missing"):
        once(BEFORE, AFTER, by=("broken",))
    with pytest.raises(InputError, match=r"the keys are .*site"):
        once(BEFORE, AFTER, by=("sight",))
