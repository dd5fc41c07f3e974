"""Where a result came from."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from pcapmp.errors import Notice
from pcapmp.matching.traces import Clock
from pcapmp.version import __version__


@dataclass(frozen=True)
class Provenance:
    """What was run, on what, and what it noticed on the way."""

    command: str
    inputs: tuple[str, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    clock: Clock | None = None
    skipped: dict[str, int] = field(default_factory=dict)
    warnings: tuple[Notice, ...] = ()
    version: str = __version__
    first_ns: int | None = None  # the earliest arrival
    fingerprint: str | None = None  # of the inputs and options, by which a batch knows an unchanged pair

    def to_json(self) -> dict[str, Any]:
        """Return the provenance as the files' metadata holds it."""
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Provenance":
        """Read a provenance, and pass over entries that a later release of the same format added."""
        clock = stored["clock"]
        return cls(
            command=stored["command"],
            inputs=tuple(stored["inputs"]),
            options=dict(stored["options"]),
            clock=clock and Clock(**{f.name: clock[f.name] for f in dataclasses.fields(Clock) if f.name in clock}),
            skipped=dict(stored["skipped"]),
            warnings=tuple(Notice(warning["code"], warning["message"]) for warning in stored["warnings"]),
            version=stored["version"],
            first_ns=stored["first_ns"],
            fingerprint=stored["fingerprint"],
        )
