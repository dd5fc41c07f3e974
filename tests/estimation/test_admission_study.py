import runpy
from pathlib import Path


def test_the_guarantee_keeps_promises_that_the_peak_throughput_breaks():
    script = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "admission_study.py"))
    outcomes = script["study"](range(10), beside=False)
    assert sum(each.rate_bps > 0 for each in outcomes["guarantee"]) >= 6
    assert not any(each.missed for each in outcomes["guarantee"])
    assert any(each.missed for each in outcomes["peak throughput"])
    assert script["table"](outcomes).count("| guarantee |") == 5
