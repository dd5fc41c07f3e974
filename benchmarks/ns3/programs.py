"""Builds this folder's ns-3 programs, and keeps what they compute in the temporary folder.

They need g++ and Debian's libns3-dev, libgsl-dev, libsqlite3-dev and libxml2-dev.
"""

import functools
import hashlib
import subprocess
import tempfile
from pathlib import Path

_MODULES = ("core", "network", "internet", "point-to-point", "traffic-control", "applications", "wifi", "mobility")

Setting = str | float | Path


@functools.cache
def built(name: str) -> Path:
    """Return the program made from `name`.cc. Its folder is named for the source, so an edit starts a new one."""
    source = Path(__file__).with_name(f"{name}.cc")
    program = Path(tempfile.gettempdir(), f"pcapmp-ns3-{_digest(source.read_text())}", name)
    if not program.exists():
        program.parent.mkdir(exist_ok=True)
        libraries = [f"-lns3-{module}" for module in _MODULES]
        subprocess.run(["g++", "-O1", "-std=c++17", source, "-o", program, *libraries], check=True)
    return program


def command(name: str, **settings: Setting) -> list[str]:
    """Return the command line that runs a program. Empty settings keep their defaults."""
    return [str(built(name)), *(f"--{key}={value}" for key, value in sorted(settings.items()) if value != "")]


def simulate(**settings: Setting) -> list[float]:
    """Run path.cc, unless it has run so before. Return the new flow's packets sent, late and lost, and worst delay."""
    words = command("path", **settings)
    note = built("path").with_name(_digest(" ".join(words)))
    if not note.exists():
        note.write_text(subprocess.run(words, capture_output=True, text=True, check=True).stdout)
    return [float(word) for word in note.read_text().split()]


def capture(**settings: Setting) -> tuple[Path, Path]:
    """Return the ingress and egress captures of one run of path.cc."""
    folder = built("path").with_name("captures-" + _digest(repr(sorted(settings.items()))))
    folder.mkdir(exist_ok=True)
    simulate(**settings, out=folder)
    return folder / "ingress.pcap", folder / "egress.pcap"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
