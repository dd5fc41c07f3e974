"""Service curves from probe traffic: rate scans and chirps."""

import dataclasses
import functools
import numbers
from typing import Any, Unpack, get_args

from pcapmp.api.analysis import measure
from pcapmp.api.arguments import AnalysisArguments
from pcapmp.api.result import Result
from pcapmp.errors import InputError
from pcapmp.estimation.probes.methods import chirping, scanning
from pcapmp.estimation.probes.probed import estimate_probed
from pcapmp.io.files import StrPath
from pcapmp.options import ChirpCriterion, ChirpOptions, ScanCriterion, ScanOptions
from pcapmp.units import Quantity, parse_duration, quantity

_WIDEST_MEDIAN = 99


def scan(
    ingress: Any,
    egress: StrPath | None = None,
    *,
    criterion: ScanCriterion = ScanOptions.criterion,
    threshold_ns: Quantity = ScanOptions.threshold_ns,
    median_window: int = ScanOptions.median_window,
    **arguments: Unpack[AnalysisArguments],
) -> Result:
    """Derive the curves from constant-rate trains at several rates, which it finds in the captures.

    `ingress` may also be a table, as for `analyze_table`. The estimate stops where the `criterion`, filtered by a
    median over `median_window` trains, exceeds `threshold_ns`. `details["trains"]` has each train's figures.
    Raises `InputError` if there is no scan.
    """
    _check_criterion(criterion, ScanCriterion)
    if not isinstance(median_window, numbers.Integral) or median_window not in range(1, _WIDEST_MEDIAN + 1, 2):
        raise InputError(f"--median-window is {median_window!r}: wanted an odd number of trains, 1 to {_WIDEST_MEDIAN}")
    options = ScanOptions(criterion, quantity("--threshold", threshold_ns, parse_duration), int(median_window))
    estimator = functools.partial(estimate_probed, scanning(options))
    return measure("scan", ingress, egress, estimator, arguments, dataclasses.asdict(options))


def chirp(
    ingress: Any,
    egress: StrPath | None = None,
    *,
    criterion: ChirpCriterion = ChirpOptions.criterion,
    **arguments: Unpack[AnalysisArguments],
) -> Result:
    """Derive the curves from chirps, runs of packets with ever shorter gaps, which it finds in the captures.

    `ingress` may also be a table, as for `analyze_table`. The estimate stops where delays start to grow for good,
    unless the `criterion` is "none". `details["chirps"]` has each chirp's figures.
    Raises `InputError` if there is no chirp.
    """
    _check_criterion(criterion, ChirpCriterion)
    options = ChirpOptions(criterion)
    estimator = functools.partial(estimate_probed, chirping(options))
    return measure("chirp", ingress, egress, estimator, arguments, dataclasses.asdict(options))


def _check_criterion(criterion: str, known: Any) -> None:
    if criterion not in get_args(known):
        raise InputError(f"--criterion is {criterion!r}: wanted one of {', '.join(get_args(known))}")
