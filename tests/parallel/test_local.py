import threading
import time

import numpy as np
import pytest
from hypothesis import given, strategies as st

from assim.methods.moving import _owners
from assim.parallel.interface import share
from cluster_cases import CASES, assert_as_reference
from cluster_models import Drift, drift_run


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("workers", [2, 3])
def test_threads_give_the_same_bits(case, workers):
    assert_as_reference(CASES[case](workers=workers), case)


@given(st.integers(1, 200), st.integers(1, 50))
def test_shares_are_even_and_in_order_and_owners_invert_them(total, count):
    shares = [share(total, rank, count) for rank in range(count)]
    assert [index for own in shares for index in own] == list(range(total))
    assert max(map(len, shares)) - min(map(len, shares)) <= 1
    assert _owners(np.arange(total), total, count).tolist() == [
        k for k, own in enumerate(shares) for _ in own
    ]


def test_a_model_is_not_called_from_two_threads_at_once():
    busy = threading.Lock()

    class Lonely(Drift):
        def advance(self, state, start, end, member):
            assert busy.acquire(blocking=False)
            time.sleep(0.002)
            busy.release()
            return state

    assert drift_run(Lonely(), workers=3).attrs["cycles_done"] == 4
