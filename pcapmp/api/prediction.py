"""From a result and a change to the result that the changed path would give."""

import dataclasses

from pcapmp.api.tables import result_tables
from pcapmp.options import EstimationOptions
from pcapmp.prediction.changes import Change
from pcapmp.prediction.outcome import predict_outcome
from pcapmp.results.provenance import Provenance
from pcapmp.results.tables import ResultTables
from pcapmp.runtime.workspace import Workspace


def predict_tables(tables: ResultTables, change: Change) -> ResultTables:
    """Return the tables of a prediction: the predicted packets, put through the same estimation as measured ones."""
    workspace, source = Workspace(None, None), tables.provenance
    outcome = predict_outcome(tables, change, workspace)
    lags_ns = source.options.get("lags_ns")
    options = EstimationOptions(
        lags_ns=tuple(lags_ns) if lags_ns else None,
        horizon_ns=source.options.get("horizon_ns"),
        window_ns=None if outcome.is_sample else source.options.get("window_ns"),
        epsilon=source.options.get("epsilon", 0.0),
        hops=tuple(outcome.hops.items()),
    )
    asked = dataclasses.asdict(change) | {"without": list(change.without)}
    recorded = source.options | {"window_ns": options.window_ns, "link_rate_bps": None, "change": asked}
    provenance = Provenance("predict", source.inputs, recorded, source.clock)
    made = result_tables(outcome.matched, options, provenance, workspace)
    # The demand keeps no addresses, so the worst flows cannot be named.
    details = {name: table for name, table in made.details.items() if name != "flows"} | {"prediction": outcome.ranges}
    first_of_each = {notice.code: notice for notice in reversed(made.provenance.warnings)}
    warnings = tuple(notice for notice in made.provenance.warnings if notice is first_of_each[notice.code])
    return dataclasses.replace(
        made, details=details, provenance=dataclasses.replace(made.provenance, warnings=warnings)
    )
