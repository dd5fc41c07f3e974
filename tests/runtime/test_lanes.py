import numpy as np

from pcapmp.runtime.compiled import kernel
from pcapmp.runtime.lanes import lanes_of, larger, store


def test_compiled_lanes_do_what_their_definitions_say():
    def queues(paces, gaps, found):
        pace, wait, most = lanes_of(paces, 4), lanes_of(0.0, 4), lanes_of(-np.inf, 4)
        for gap in gaps:
            wait = larger(wait - gap, 0.0) + 3.0 * pace
            most = larger(gap - wait * pace, most)
        store(found[1:], most)

    paces, gaps = np.array([0.5, 1, 2, 7, 99]), np.random.default_rng(0).exponential(4, 50)
    interpreted, compiled = np.zeros((2, 6))
    queues(paces, gaps, interpreted)
    kernel(queues)(paces, gaps, compiled)
    assert compiled.tolist() == interpreted.tolist()
    assert np.flatnonzero(compiled).tolist() == [1, 2, 3, 4]
