"""The fixtures of every suite. See docs/internals/testing.md."""

import collections
import contextlib
import gc
import os
import random
import signal
import tempfile
from pathlib import Path

import pytest

pytest.register_assert_rewrite("harness.tree")

from harness import BUILD, ROOT, Mount, User  # noqa: E402
from harness.command import kill_children  # noqa: E402
from harness.sandbox import Sandbox, remove_tree  # noqa: E402


def pytest_addoption(parser):
    parser.addoption("--one-case", action="store_true",
                     help="run one case of each parametrised test, chosen by PACTFS_SEED")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if not config.getoption("one_case"):
        return
    cases = collections.defaultdict(list)
    for item in items:
        cases[item.path, item.originalname].append(item)
    rng = random.Random(os.environ.get("PACTFS_SEED", "1"))  # the same in every worker
    chosen = [rng.choice(each) for each in cases.values()]
    config.hook.pytest_deselected(items=list(set(items) - set(chosen)))
    items[:] = chosen


def pytest_configure():
    """Started in the background or under nohup, it would pass ignored signals on to programs."""
    for number in signal.SIGINT, signal.SIGQUIT, signal.SIGHUP, signal.SIGTSTP:
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, signal.SIG_DFL)


@pytest.fixture(scope="session")
def sandbox():
    assert BUILD.is_dir(), f"{BUILD} is missing; build first, or set PACTFS_BUILD"
    with contextlib.closing(Sandbox()) as box:
        yield box


@pytest.fixture(autouse=True)
def workdir(request, sandbox):
    """An empty directory that every user may write in. Mounts below it are torn down."""
    marker = request.node.get_closest_marker("timeout")
    timeout = float(marker.args[0] if marker else request.config.getini("timeout"))
    sandbox.allow(timeout and timeout + 5)
    path = Path(tempfile.mkdtemp(dir=sandbox.work))
    path.chmod(0o777)
    yield path
    kill_children()
    remove_tree(path)
    sandbox.allow(0)
    reports = sandbox.take_reports()
    assert not reports, reports


@pytest.fixture
def mounts(workdir):
    """Makes mounts. Afterwards each must unmount and leave a clean log and a clean image."""
    made = []

    def make(options="", *, user=ROOT, max_size=None, image=None, start=True):
        """Formats a new image, unless `image` names one."""
        mount = Mount(workdir / f"fs{len(made)}", options, user, image)
        made.append(mount)
        if image is None:
            mount.mkfs(*(["--max-size", max_size] if max_size else []))
        return mount.start() if start else mount

    yield make
    kill_children(spare=[mount.daemon for mount in made])
    gc.collect(0)  # a file that a test dropped would keep the mount busy
    with contextlib.ExitStack() as stack:
        for mount in made:
            stack.callback(mount.destroy)
            stack.callback(mount.finish)
            if log := mount.log():
                print(f"the log of {mount.path}:\n{log}")


@pytest.fixture
def mount(mounts):
    """A new image, mounted by root with the default options."""
    return mounts()


@pytest.fixture
def use_variant(workdir, monkeypatch):
    """Makes `pactfs` mean a program that was built under tests/, with a function replaced."""
    def use(name):
        program = BUILD / "tests" / name
        assert program.is_file(), f"{program} is missing"  # or PATH would find the usual one
        (workdir / "bin").mkdir()
        (workdir / "bin/pactfs").symlink_to(program)
        monkeypatch.setenv("PATH", str(workdir / "bin"), prepend=os.pathsep)

    return use


@pytest.fixture(scope="session")
def user():
    """An ordinary user. Every Debian system has this account and the next."""
    return User.named("daemon")


@pytest.fixture(scope="session")
def other_user():
    return User.named("bin")


@pytest.fixture(params=["root", "user"])
def anyone(request, user):
    """Runs the test as root and as an ordinary user."""
    return ROOT if request.param == "root" else user


@pytest.fixture
def seed():
    """New on each run, and shown when the test fails."""
    value = int(os.environ.get("PACTFS_SEED") or random.SystemRandom().getrandbits(31))
    print(f"replay with PACTFS_SEED={value}")
    return value


@pytest.fixture
def rng(seed):
    return random.Random(seed)
