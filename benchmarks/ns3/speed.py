"""Times one run of the model beside ns-3's, on the changed paths of predictions.py. Both count processor time.

ns-3 also carries the acknowledgements and the access links, which the model takes as a constant delay.
"""

import resource
import subprocess
import time

import programs
import studies
from predictions import CHANGES, Scenario, settings

from pcapmp.model.notation import parse_path
from pcapmp.model.traffic import Seed
from pcapmp.prediction.forecast import Demand
from pcapmp.prediction.packets import read_demand

REPEATS = 5


def main() -> None:
    wanted = studies.parser(__doc__, seeds=1).parse_args()
    print("| scenario | packets | ns-3, s | model, ms | times as fast |\n| --- |" + " ---: |" * 4)
    for name, change in CHANGES.items():
        if wanted.k not in name:
            continue
        _, after = settings(Scenario(name, change, wanted.first_seed))
        result = studies.measure(None, **after)
        hops = next(row["hops"] for row in result.details["path"].to_pylist() if row["direction"] == "forward")
        if not hops:
            continue
        fates, flows, _ = read_demand(result.details["demand"], ["all"])
        paths = {False: parse_path(hops)}
        demand = Demand.of(fates.take(~flows["reverse"][fates.flow]), flows, paths)
        packets = len(demand.run(paths, 1, Seed(0)).fates.size)  # this also loads the kernels
        began_s = time.process_time()
        for seed in range(REPEATS):
            demand.run(paths, 1, Seed(seed))
        our_s = (time.process_time() - began_s) / REPEATS
        began_s = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
        subprocess.run(programs.command("path", **after), capture_output=True, check=True)
        their_s = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - began_s
        print(f"| {name} | {packets:,} | {their_s:.2f} | {1e3 * our_s:.1f} | {their_s / our_s:.0f} |", flush=True)


if __name__ == "__main__":
    main()
