import os
import random

import pytest
import xxhash

from dtrs_pipeline.workspace import files
from dtrs_pipeline.workspace.folder import DIGESTS, Workspace


@pytest.fixture
def reads(monkeypatch):
    """The files that are hashed. Every file counts as large, and as old enough for its stamp."""
    paths, hash_file = [], files._hash_file
    monkeypatch.setattr(files, "_hash_file", lambda path: paths.append(path) or hash_file(path))
    monkeypatch.setattr(files, "_large_files", {})
    monkeypatch.setattr(files, "LARGE_BYTES", 0)
    monkeypatch.setattr(files, "CLOCK_STEP", -1)
    return paths


def digest_in_a_new_process(workspace, path):
    files._hash_file_once.cache_clear()
    files._large_files.clear()
    with workspace.exclusive(wait=False):
        return files.file_digest(path)


def test_a_later_run_reads_a_large_file_only_if_it_may_have_changed(tmp_path, reads):
    workspace = Workspace.create(tmp_path / "work")
    (sales := tmp_path / "sales.csv").write_text("1,2,3")
    first = digest_in_a_new_process(workspace, sales)
    assert digest_in_a_new_process(workspace, sales) == first
    assert reads == [sales]

    # The same size and date, as a copying tool may leave them.
    before = sales.stat()
    while sales.stat().st_ctime_ns == before.st_ctime_ns:
        sales.write_text("1,2,4")
        os.utime(sales, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert digest_in_a_new_process(workspace, sales) != first


@pytest.mark.parametrize("damage", ["", "[1]", '{"sales.csv": 3}'])
def test_damaged_digests_are_worked_out_again(tmp_path, reads, damage):
    workspace = Workspace.create(tmp_path / "work")
    (sales := tmp_path / "sales.csv").write_text("1,2,3")
    first = digest_in_a_new_process(workspace, sales)
    (workspace / DIGESTS).write_text(damage)
    assert digest_in_a_new_process(workspace, sales) == first
    assert reads == [sales, sales]


@pytest.mark.parametrize("size", [0, 5, 4096, 3 * 4096 + 1])
def test_a_copy_in_pieces_is_whole_and_has_its_digest(tmp_path, monkeypatch, size):
    monkeypatch.setattr(files, "PIECE_BYTES", 4096)
    content = random.Random(size).randbytes(size)
    (original := tmp_path / "original").write_bytes(content)
    (copy := tmp_path / "copy").write_bytes(b"something longer" * 1000)
    assert files.copy_durably(original, copy) == xxhash.xxh3_128_hexdigest(content)
    assert copy.read_bytes() == content
