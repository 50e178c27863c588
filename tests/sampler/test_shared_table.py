import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from nwb_mixdpfa.sampler.shared_table import SharedTable


def test_threads_that_ask_share_the_rows_and_make_each_once():
    both, made = threading.Barrier(2, timeout=30), []

    def row(index):
        both.wait()  # passes only while two rows are under way at once
        made.append(index)
        return index**2

    table = SharedTable(row, 6)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: table.result(), range(2))
    assert first.tolist() == [0, 1, 4, 9, 16, 25] and second is first and table.result() is first
    assert sorted(made) == list(range(6))


def test_a_failed_row_fails_everyone_who_asks():
    table = SharedTable(lambda index: 1 / (index - 1), 3)
    for _ in range(2):
        with pytest.raises(ZeroDivisionError):
            table.result()
