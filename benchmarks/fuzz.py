"""Feeds damaged frames and files to the capture readers, with bounds checking on.

python benchmarks/fuzz.py [--seconds 300] [--seed 0]
"""

import argparse
import faulthandler
import os
import sys
import time
from pathlib import Path

_FILES_PER_ROUND = 10
_HANG_SECONDS = 120  # the first round also compiles


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=300, help="how long to run")
    parser.add_argument("--seed", type=int, default=0, help="the first round")
    arguments = parser.parse_args()

    os.environ["NUMBA_BOUNDSCHECK"] = "1"
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from tests.support.fuzzing import file_round, frames_round

    faulthandler.enable()
    seed, deadline = arguments.seed, time.monotonic() + arguments.seconds
    while time.monotonic() < deadline:
        faulthandler.dump_traceback_later(_HANG_SECONDS, exit=True)
        try:
            frames_round(seed)
            for number in range(_FILES_PER_ROUND):
                file_round(seed * _FILES_PER_ROUND + number)
        except Exception as error:
            error.add_note(f"Repeat this with --seed {seed}")
            raise
        seed += 1
    rounds = seed - arguments.seed
    print(f"no failure in {rounds:,} captures of damaged frames and {rounds * _FILES_PER_ROUND:,} damaged files")


if __name__ == "__main__":
    main()
