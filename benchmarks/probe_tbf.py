"""Runs `pcapmp probe scan` and `pcapmp scan` through a real tbf, between network namespaces that it then removes.

    sudo .venv/bin/python benchmarks/probe_tbf.py [--tcpreplay] [--folder DIR]

Needs Linux, root, iproute2, ethtool and tcpdump, and an idle machine. Exits with 1 if the guaranteed rate is above
the shaper's, or more than one step of the scan below it.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "sample_traces"))

import router

import pcapmp

PCAPMP = Path(sys.executable).with_name("pcapmp")
RATE_BPS, STEP_BPS, PORT = 25_000_000, 4_000_000, 9000
SHAPER = f"tc qdisc add dev egress root tbf rate {RATE_BPS}bit burst 15000 limit 2000000"
PROBE = [PCAPMP, "probe", "scan", "--step", f"{STEP_BPS}bps", "--to", f"{router.RECEIVER_ADDRESS}:{PORT}"]


def record(folder: Path, with_tcpreplay: bool) -> None:
    """Leaves ingress.pcap and egress.pcap in the folder."""
    with router.network([SHAPER]):
        sender = PROBE
        if with_tcpreplay:
            own = router.run("sender", "cat /sys/class/net/eth0/address").strip()
            next_hop = router.run("router", "cat /sys/class/net/ingress/address").strip()
            addresses = ["--src", router.SENDER_ADDRESS, "--src-mac", own, "--dst-mac", next_hop]
            subprocess.run(router.inside("sender", [*PROBE, *addresses, "-o", folder / "scan.pcap"]), check=True)
            sender = ["tcpreplay", "--quiet", "-i", "eth0", folder / "scan.pcap"]
        with router.capturing(folder, [PORT], snap_bytes=128):
            subprocess.run(router.inside("sender", sender), check=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tcpreplay", action="store_true", help="write the probes to a file, and replay that")
    parser.add_argument("--folder", type=Path, help="keep the captures and the result here")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        record(folder, arguments.tcpreplay)
        captures = [folder / f"{point}.pcap" for point in router.POINTS]
        subprocess.run([PCAPMP, "scan", *captures, "-o", folder / "result"], check=True)
        rate_bps = pcapmp.load(folder / "result").curve("guarantee").rate_bps[-1]
        passive_bps = pcapmp.analyze(*captures).curve("guarantee").rate_bps[-1]
    print(f"Mbit/s: shaper {RATE_BPS / 1e6:g}, scan {rate_bps / 1e6:.2f}, analyze {passive_bps / 1e6:.2f}.")
    return int(not RATE_BPS - STEP_BPS <= rate_bps <= RATE_BPS)


if __name__ == "__main__":
    sys.exit(main())
