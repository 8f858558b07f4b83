import numpy as np

from dtrs_model.storage.archive import load_state, save_state


def test_equal_keys_are_stored_once_and_other_arrays_stay_apart(tmp_path):
    keys = np.arange(100_000)
    arrays = [keys, keys.copy(), keys.reshape(2, -1), keys[::-1], np.zeros((0, 3), int)]
    arrays += [np.zeros(3), np.zeros(3)]
    save_state(path := tmp_path / "arrays.dtrs", "arrays", arrays)
    loaded = load_state(path, "arrays", list)
    assert all(map(np.array_equal, loaded, arrays))
    assert path.stat().st_size < 3.1 * keys.nbytes
    assert loaded[0] is loaded[1]
    assert loaded[-2] is not loaded[-1]
