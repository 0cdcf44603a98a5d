"""What st_blksize makes buffered programs do."""

import os


def test_a_new_file_is_filled_in_large_writes_and_an_old_one_read_by_pages(mount):
    for _ in range(2):
        before = mount.counter("requests")
        with open(mount / "f", "w") as file:
            file.writelines(f"{number:63}\n" for number in range(65536))
        assert mount.counter("requests") - before < 20
        assert (mount / "f").stat().st_blksize == 4096
    with open(mount / "f", "r+b") as file:
        file.read(1)
        assert os.lseek(file.fileno(), 0, os.SEEK_CUR) == 4096
