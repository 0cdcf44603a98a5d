import contextlib

import pytest

from checkout.busy import Checkout


@pytest.fixture
def checkout(workdir, user):
    """Adopted by an ordinary user, with nothing running."""
    with contextlib.closing(Checkout(workdir, user)) as made:
        yield made


@pytest.fixture
def busy(checkout):
    checkout.get_busy()
    return checkout
