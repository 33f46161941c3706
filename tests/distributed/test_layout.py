import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psimpi.distributed import layout


@given(st.integers(0, 200), st.integers(1, 40), st.integers(1, 7))
def test_indices_are_dealt_like_cards(n, block, parts):
    hands = [[] for _ in range(parts)]
    for turn, start in enumerate(range(0, n, block)):
        hands[turn % parts] += range(start, min(start + block, n))
    for part, hand in enumerate(hands):
        index = np.array(hand, int)
        assert layout.owned(n, block, part, parts).tolist() == hand
        assert layout.local_count(n, block, part, parts) == len(hand)
        assert (layout.owner(index, block, parts) == part).all()
        assert layout.local_index(index, block, parts).tolist() == list(range(len(hand)))


@pytest.mark.parametrize(
    ("ranks", "shape"), [(1, (1, 1)), (6, (2, 3)), (7, (1, 7)), (48, (6, 8)), (64, (8, 8))]
)
def test_the_default_grid_is_the_squarest(ranks, shape):
    assert layout.default_shape(ranks) == shape


@pytest.mark.parametrize("n", [512, 1000, 4096, 200_000])
def test_the_default_block_gives_every_process_work(n):
    block = layout.default_block(n, (8, 8))
    counts = [layout.local_count(n, block, part, 8) for part in range(8)]
    assert max(counts) <= 1.25 * n / 8


def test_runs_join_neighbours_and_stop_at_the_edge():
    marked = np.array([True, True, False, True])
    assert layout.runs(marked, 4, 14) == [slice(0, 8), slice(12, 14)]
