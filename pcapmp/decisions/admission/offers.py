"""The room that is left on a path, in words and as a curve. Every figure comes from the judge of `admit`."""

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pcapmp.decisions.admission.advice import rounded_down
from pcapmp.decisions.admission.decision import AdmissionOptions, Decision
from pcapmp.decisions.admission.judge import Judge, judge_of
from pcapmp.decisions.admission.request import Request
from pcapmp.results.path import queue_rows
from pcapmp.results.tables import ResultTables, Row
from pcapmp.units import format_duration, format_rate

_ANY_DELAY_NS = 2**62
_CURVE_RATES = 48


def room_sentences(tables: ResultTables, direction: str) -> Iterator[str]:
    """Yield, for each of a direction's queues that has a model, the room beside the measured traffic."""
    queues = queue_rows(tables, direction)
    for queue in queues:
        if (judge := _judge(tables, queue, None)) is not None:
            yield _sentence(judge, f" in {queue['queue']}" if len(queues) > 1 else "")


def _sentence(judge: Judge, where: str) -> str:
    """Return the most that a smooth flow may send, and the delay that it gets at half of that."""
    least = _ask(judge, 1)
    if least.max_rate_bps < 2:
        said = "no room" if least.decision == "reject" else "no room that the trace can vouch for"
        return f"{said}{where} beside the measured traffic. {least.reason.removesuffix('.')}"
    modest_bps, most = rounded_down(least.max_rate_bps / 2), format_rate(rounded_down(least.max_rate_bps))
    delay = format_duration(_rounded_up(_ask(judge, modest_bps).delay_bound_ns))
    return f"room{where} for a smooth flow of {format_rate(modest_bps)} within {delay}, and for {most} at most"


def delay_against_rate(tables: ResultTables, queue: Row, without: str | None = None) -> pa.Table:
    """Return, for each `rate_bps` that a smooth flow may add to a queue, the `delay_ns` that `admit` gives it."""
    judge = _judge(tables, queue, without)
    most_bps = _ask(judge, 1).max_rate_bps if judge else 0
    # The delay soars near the largest rate, so the rates lie closer there.
    shares = 1 - (1 - np.linspace(0, 1, _CURVE_RATES + 1)[1:]) ** 1.5
    rates_bps = np.floor(most_bps * shares)[: _CURVE_RATES * (most_bps >= 2)]
    delays_ns = [_ask(judge, each).delay_bound_ns for each in rates_bps.tolist() if judge]
    return pa.table({"rate_bps": rates_bps, "delay_ns": pa.array(delays_ns, pa.int64())})


def _judge(tables: ResultTables, queue: Row, without: str | None) -> Judge | None:
    """Return the judge of the aggregate `without`, or else of the queue's busiest. None if no model decides for it."""
    rows = tables.aggregates
    if queue["free_rate_bps"] is None or "path_queue" not in rows.column_names:
        return None
    rows = rows.select(["aggregate", "path_queue", "bytes"]).filter(pc.equal(rows["direction"], queue["direction"]))
    own = rows.filter(pc.equal(rows["path_queue"], queue["queue"]))
    # An aggregate that spans several queues is held to the most overtaken.
    if not len(own) and queue["queue"] == queue_rows(tables, queue["direction"])[0]["queue"]:
        own = rows.filter(pc.equal(rows["path_queue"], "*"))
    if not len(own):
        return None
    busiest = own["aggregate"][int(own["bytes"].fill_null(0).to_numpy().argmax())].as_py()
    label = busiest if without in (None, "*") else without
    judge = judge_of(tables, label, queue["direction"], AdmissionOptions(alone=without is not None))
    return judge if judge.rooms else None


def _ask(judge: Judge, rate_bps: float) -> Decision:
    return judge.decide(Request(rate_bps, 0, _ANY_DELAY_NS))


def _rounded_up(delay_ns: float) -> int:
    """Return the delay to the four digits that are printed, so that asking for the printed delay succeeds."""
    step: int = 10 ** max(len(str(int(delay_ns))) - 4, 0)
    return math.ceil(delay_ns / step) * step
