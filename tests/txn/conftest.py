import pytest

from txn.stage import SCHEDULERS, Stage


@pytest.fixture
def stages(mounts):
    """Makes a stage on a new mount with these options."""
    made = []

    def make(options=""):
        made.append(Stage(mounts(options)))
        return made[-1]

    yield make
    for each in made:
        each.clear()


@pytest.fixture
def stage(stages):
    return stages()


@pytest.fixture(params=SCHEDULERS)
def scheduler(request):
    return request.param
