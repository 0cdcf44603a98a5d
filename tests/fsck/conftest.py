import tempfile
from pathlib import Path

import pytest

pytest.register_assert_rewrite("fsck.patient")

from fsck.patient import make_patients  # noqa: E402
from harness.sandbox import remove_tree  # noqa: E402


@pytest.fixture(scope="session")
def patients(sandbox):
    home = Path(tempfile.mkdtemp(dir=sandbox.work))
    yield make_patients(home)
    remove_tree(home)


@pytest.fixture
def closed(patients):
    return patients[0]


@pytest.fixture
def crashed(patients):
    return patients[1]
