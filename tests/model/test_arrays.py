import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dtrs_model.common import arrays
from dtrs_model.common.arrays import gather, keys_in_range, located, sum_by

# Large spreads push the keys past a lookup table, and then past 64 bits.
CODES = st.builds(
    lambda seed, count, spread: list(
        np.random.default_rng(seed).integers(0, 4, (3, count)) * spread
    ),
    st.integers(0, 99),
    st.sampled_from([1, 50, arrays.COMPILED_ROWS + 5]),
    st.sampled_from([1, 100, 2**18, 2**25]),
)


@pytest.mark.slow
@given(CODES)
def test_lexical_order_is_a_stable_sort(codes):
    np.testing.assert_array_equal(arrays.lexical_order(codes), np.lexsort(codes[::-1]))


@given(CODES)
def test_distinct_keys_and_places(codes):
    sizes = [int(code.max()) + 1 for code in codes[:2]]
    expected = np.unique(np.ravel_multi_index(codes[:2], sizes), return_inverse=True)
    np.testing.assert_equal(arrays.distinct(codes[:2], sizes), expected)


def test_sums_and_determination_span_chunks():
    group = np.random.default_rng(0).integers(0, 100, 17 * arrays.CHUNK_ROWS).astype(np.int8)
    np.testing.assert_array_equal(arrays.sum_by(group, 1.0 * group), np.bincount(group, group))
    parity = group % 2
    assert arrays.determines(group, parity)
    parity[5] ^= 1
    assert not arrays.determines(group, parity)


@pytest.mark.parametrize("count", [1, 126, 127, 32_766, 32_767])
def test_a_code_type_has_room_for_one_more(count):
    assert np.iinfo(arrays.code_type(count)).max > count


def test_a_code_out_of_range_never_takes_the_key_of_another():
    codes = [np.array([1, 0, 2, -1, 1, 1], np.int8), np.array([2, 3, 0, 2, -1, 0], np.int16)]
    assert keys_in_range(codes, [2, 3]).tolist() == [5, -1, -1, -1, -1, 3]


@pytest.mark.parametrize("ordered", [False, True])
def test_the_compiled_loops_agree_with_numpy(ordered):
    random = np.random.default_rng(0)
    known, keys = (
        np.unique(random.integers(0, 90_000, 30_000)),
        random.integers(-9, 90_009, 300_000),
    )
    keys = np.sort(keys.reshape(100, -1)).ravel() if ordered else keys
    places = np.searchsorted(known, keys)
    assert np.array_equal(located(known, keys.copy()), np.where(np.isin(keys, known), places, -1))
    values = random.random(len(keys), np.float32)
    assert np.array_equal(sum_by(places, values), np.bincount(places, values))
    assert np.array_equal(sum_by(places), np.bincount(places))
    assert np.array_equal(gather(values, places), values[places])
