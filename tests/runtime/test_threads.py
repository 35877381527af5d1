import threading
from concurrent.futures import wait

import pytest

from lgcpzoo.runtime.threads import in_background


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
