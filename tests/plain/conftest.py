import pytest

from plain.support import Site


@pytest.fixture(params=["plain", "transaction"])
def sites(request, mounts):
    """Runs the test on the plain mount and inside a transaction."""
    def make(options="", *, worker=None, **flags):
        return Site(mounts(options, **flags), request.param == "transaction", worker)
    return make


@pytest.fixture
def site(sites):
    return sites()


@pytest.fixture
def shared_site(sites, user):
    """Root's mount, which the ordinary user may enter, with set-id bits and devices in force."""
    site = sites("allow_other,suid,dev", worker=user)
    site.path.chmod(0o777)
    return site
