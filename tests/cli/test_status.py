"""What `pactfs status` shows, and what it keeps for -v."""

import re

from harness import pactfs


def test_an_idle_mount_takes_a_few_lines(mount):
    lines = pactfs("status", mount.path).stdout.splitlines()
    assert [line.partition(":")[0] for line in lines] == [
        "Mounted", "Image", "Space", "History", "Scrub"]


def test_work_under_way_is_listed(mount):
    pactfs("begin", mount.path, "--name", "t")
    with mount.begin(label="mine"), open(mount / "log", "w"):
        text = pactfs("status", mount.path).stdout
    assert re.search(r"Named transactions:\n  t: \d+ s old, ", text)
    assert re.search(r"Transactions:\n  \d+: active for \d+ s, .*: mine\n", text)
    assert re.search(r"Files open for writing:\n  /?log: pid", text)


def test_options_come_in_their_units(mounts):
    mount = mounts("lock_timeout=250ms,history_age=3d,cache_size=64M")
    text = pactfs("status", "-v", mount.path).stdout
    for line in "lock_timeout +250 ms", "history_age +3 d", "cache_size +64.0 MiB":
        assert re.search(f"^  {line}$", text, re.MULTILINE)
    assert mount.status()["options"]["cache_size"] == 64 << 20
