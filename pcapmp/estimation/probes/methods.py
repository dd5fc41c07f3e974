"""The two ways of probing, and what a user must know about the answer of each."""

import functools
from collections.abc import Iterator

from pcapmp.errors import Notice
from pcapmp.estimation.probes.chirp import CHIRPS, examine_chirp
from pcapmp.estimation.probes.combination import Combination
from pcapmp.estimation.probes.probe_search import find_chirps, find_scans
from pcapmp.estimation.probes.probed import Method
from pcapmp.estimation.probes.rate_scan import TRAINS, examine_scan
from pcapmp.estimation.probes.runs import FEWEST_PACKETS
from pcapmp.estimation.probes.scan_grouping import FEWEST_RATES
from pcapmp.options import ChirpOptions, ScanOptions
from pcapmp.units import format_rate, format_size

# A chirp lasts some milliseconds, so one burst of cross traffic spoils it, and the worst of many chirps says little
# about the rate. This share of them may fall below the guaranteed rate. Their delays still count towards the latency.
_CHIRP_OUTLIERS = 0.25


def scanning(options: ScanOptions) -> Method:
    """Return the method of rate scans. A scan averages over bursts, so the worst one sets the guaranteed rate."""
    return Method(
        name="scan",
        table="trains",
        schema=TRAINS,
        find=find_scans,
        examine=functools.partial(examine_scan, options=options),
        outliers=0,
        caveats=_scan_caveats,
        looked_for=f"constant-rate trains of at least {FEWEST_PACKETS} equal-sized packets, at {FEWEST_RATES} or more "
        "different rates, all of about one length",
    )


def chirping(options: ChirpOptions) -> Method:
    """Return the method of rate chirps. The lower quartile of their sustained rates is the guaranteed rate."""
    return Method(
        name="chirp",
        table="chirps",
        schema=CHIRPS,
        find=find_chirps,
        examine=lambda runs: examine_chirp(runs[0], options),
        outliers=_CHIRP_OUTLIERS,
        caveats=_chirp_caveats,
        looked_for=f"runs of at least {FEWEST_PACKETS} equal-sized packets between pauses, whose gaps shrink by a "
        "constant factor to half or less",
    )


def _scan_caveats(found: Combination) -> Iterator[Notice]:
    if found.rate_limit_bps is None:
        train = found.findings[0].runs[-1]
        yield Notice(
            "no_limit",
            f"the path carried every train, up to {format_rate(found.peak_rate_bps)}, so its limit was not found. A "
            f"token bucket could do that too, so past one train ({format_size(train.size * len(train))}) the guarantee "
            f"has only the rate carried with the pauses, {format_rate(found.sustained_rate_bps)}. Scan to a higher "
            "rate, or with longer trains and shorter pauses",
        )


def _chirp_caveats(found: Combination) -> Iterator[Notice]:
    if found.rate_limit_bps is None:
        yield Notice(
            "no_limit",
            "the delays did not grow, so the path's limit was not found, and the guarantee has only the mean rate that "
            "was carried. A token bucket can swallow a whole chirp: use 'pcapmp scan'",
        )
    else:
        yield Notice(
            "short_chirp",
            f"a chirp is too short to fill a queue at once, so its rate limit ({format_rate(found.rate_limit_bps)}) "
            f"and its estimate overstate the path. The guaranteed rate ({format_rate(found.sustained_rate_bps)}) "
            "allows for that, but not for a token bucket that holds a whole chirp: confirm it with 'pcapmp scan'",
        )
