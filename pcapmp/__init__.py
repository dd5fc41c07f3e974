"""Service curves and admission control from two packet captures.

The public interface is `__all__`, `pcapmp.minplus` and `pcapmp.simulation`. All else is private.
"""

import importlib
from typing import TYPE_CHECKING

from pcapmp.errors import InputError, Notice
from pcapmp.version import __version__

if TYPE_CHECKING:
    from pcapmp.api.analysis import analyze, analyze_table
    from pcapmp.api.annotation import Annotation, annotate
    from pcapmp.api.comparison import compare
    from pcapmp.api.controller import Controller
    from pcapmp.api.polars_source import scan_pcap
    from pcapmp.api.probing import chirp, scan
    from pcapmp.api.result import Result, chain, load
    from pcapmp.batches.run import batch
    from pcapmp.capture.summary import info
    from pcapmp.decisions.admission.decision import Decision
    from pcapmp.decisions.comparison import Comparison
    from pcapmp.decisions.service_levels import Check
    from pcapmp.decisions.validation import Validation
    from pcapmp.minplus import Curve

__all__ = [
    "Annotation",
    "Check",
    "Comparison",
    "Controller",
    "Curve",
    "Decision",
    "InputError",
    "Notice",
    "Result",
    "Validation",
    "__version__",
    "analyze",
    "analyze_table",
    "annotate",
    "batch",
    "chain",
    "chirp",
    "compare",
    "info",
    "load",
    "scan",
    "scan_pcap",
]

# Imported on first use, so that `pcapmp --help` and `pcapmp admit` do not wait for the compiler.
_HOMES = {
    "Annotation": "api.annotation",
    "Check": "decisions.service_levels",
    "Comparison": "decisions.comparison",
    "Controller": "api.controller",
    "Curve": "minplus",
    "Decision": "decisions.admission.decision",
    "Result": "api.result",
    "Validation": "decisions.validation",
    "analyze": "api.analysis",
    "analyze_table": "api.analysis",
    "annotate": "api.annotation",
    "batch": "batches.run",
    "chain": "api.result",
    "chirp": "api.probing",
    "compare": "api.comparison",
    "info": "capture.summary",
    "load": "api.result",
    "scan": "api.probing",
    "scan_pcap": "api.polars_source",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("minplus", "simulation"):
            return importlib.import_module(f"pcapmp.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'pcapmp' has no attribute {name!r}")
        return getattr(importlib.import_module(f"pcapmp.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "minplus", "simulation"]
