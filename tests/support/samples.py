"""The recorded sample pairs, and what is known of them."""

import functools
import json
from pathlib import Path

import pcapmp

ROOT = Path(__file__).parents[2]
SAMPLES = ROOT / "sample_traces"
TRUTH = json.loads((SAMPLES / "truth.json").read_text())


def pair(name):
    return [str(SAMPLES / name / f"{point}.pcap.gz") for point in ("ingress", "egress")]


@functools.cache
def analyzed(name, **arguments):
    return pcapmp.analyze(*pair(name), **arguments)
