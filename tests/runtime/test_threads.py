import os
import sys

import pytest

from pcapmp.runtime.threads import in_parallel, wake_politely


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the policy")
def test_waking_politely_changes_only_the_calling_thread():
    def policy(polite):
        if polite:
            wake_politely()
        return os.sched_getscheduler(0)

    before = policy(False)
    assert in_parallel(policy, [True, False]) == [os.SCHED_BATCH if before == os.SCHED_OTHER else before, before]
    assert policy(False) == before
