import threading
import warnings
from concurrent.futures import ThreadPoolExecutor, wait

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from lgcpzoo.engines.runtime import threads
from lgcpzoo.engines.runtime.threads import engine_settings, in_background, job_map
from lgcpzoo.errors import filtering


@pytest.mark.parametrize("alone", [False, True])
def test_later_calls_wait_only_for_one_that_runs_alone(alone):
    release = threading.Event()
    first = in_background(release.wait, alone=alone)
    later = in_background(release.is_set)
    wait([later], timeout=0.2 if alone else 60)
    release.set()
    assert first.result()
    assert later.result() == alone


def test_a_lone_call_that_fails_holds_nothing_up():
    failed, later = in_background(int, "x", alone=True), in_background(int, "3")
    assert later.result(timeout=60) == 3
    assert isinstance(failed.exception(), ValueError)


def test_overlapping_jobs_keep_one_blas_thread_and_then_restore_the_users():
    meeting, first_left = threading.Barrier(2, timeout=60), threading.Event()

    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def job(is_first):
        if not is_first:
            meeting.wait()
        with engine_settings():
            if is_first:
                meeting.wait()
            meeting.wait()
            if not is_first:
                first_left.wait(60)
            seen = counts()
        first_left.set()
        return seen

    threads._controller.cache_clear()  # other tests may have loaded another BLAS since
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        assert job_map(job, [True, False], pool) == [{1}, {1}]
        assert counts() == {2}


def test_overlapping_filters_of_warnings_hold_and_then_go():
    entered, first_left = threading.Event(), threading.Event()

    def action():
        return next((entry[0] for entry in warnings.filters if entry[2] is UnicodeWarning), None)

    def second():
        with filtering("ignore", UnicodeWarning):
            entered.set()
            first_left.wait(60)
            return action()

    with filtering("ignore", UnicodeWarning):
        seen = in_background(second)
        entered.wait(0.2)
    first_left.set()
    assert seen.result(timeout=60) == "ignore"
    assert action() is None
