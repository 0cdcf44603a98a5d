"""The tests here disturb the whole machine, so they exist only in a guest of tests/kernels/run."""

from pathlib import Path

import pytest

IN_GUEST = "pactfs_guest=1" in Path("/proc/cmdline").read_text().split()

collect_ignore_glob = [] if IN_GUEST else ["test_*.py"]


def pytest_runtest_setup():
    """A file that is named on the command line is collected all the same."""
    if not IN_GUEST:
        pytest.fail("this test needs a guest; run it with tests/kernels/run", pytrace=False)
