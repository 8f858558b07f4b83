import numpy as np

from dtrs_model.common.spill import read_block, spill


def test_each_block_gets_its_rows_back_in_order_with_their_types(tmp_path):
    table = {
        "code": np.arange(6, dtype=np.int8),
        "price": np.array([1, np.nan, 3, 4, 5, 6], np.float32),
        "flag": np.arange(6) % 2 == 0,
    }
    block = np.array([2, 0, 2, 2, 3, 0])
    paths = [
        spill({name: column[rows] for name, column in table.items()}, block[rows], 4, tmp_path / n)
        for n, rows in {"a": slice(0, 3), "b": slice(3, 6)}.items()
    ]
    for number in range(4):
        arrays = read_block(paths, number)
        assert list(arrays) == list(table)
        for name, column in table.items():
            np.testing.assert_array_equal(arrays[name], column[block == number], strict=True)
            assert arrays[name].flags.writeable
