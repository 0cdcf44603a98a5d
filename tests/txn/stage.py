"""Interleaving by hand: each actor has a thread, and a step returns once it is done or queued."""

import concurrent.futures
import contextlib
import errno
import os

from harness import wait_until
from harness.command import PATIENCE

PAGE = 4096
SCHEDULERS = ["2pl", "to", "mvto"]
LOST = errno.EDEADLK, errno.ECANCELED


@contextlib.contextmanager
def opened(path, flags=os.O_RDONLY, **options):
    fd = os.open(path, flags, 0o666, **options)
    try:
        yield fd
    finally:
        os.close(fd)


def page_of(value):
    return b"%*d" % (PAGE, value)


def read(path, page=0, flags=os.O_RDONLY):
    """The number on a page. With O_RDWR nothing is read ahead, so no other page is claimed."""
    with opened(path, flags) as fd:
        return int(os.pread(fd, PAGE, page * PAGE))


def write(path, value, page=0):
    """Replaces a whole page, and so does not depend on what it held."""
    with opened(path, os.O_WRONLY) as fd:
        os.pwrite(fd, page_of(value), page * PAGE)


def append(path, data=b"more"):
    with opened(path, os.O_WRONLY | os.O_APPEND) as fd:
        os.write(fd, data)


def populate(top, *names, pages=1, value=0):
    """Makes files of numbered pages; a name that ends in a slash is a directory."""
    for name in names:
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        if name.endswith("/"):
            (top / name).mkdir()
        else:
            (top / name).write_bytes(page_of(value) * pages)


def pad(mount):
    """Enough files for a view that has seen them to be worth keeping."""
    populate(mount.path, *(f"pad/{number}" for number in range(260)), pages=0)


def warm_up(txn):
    for number in range(260):
        os.stat(txn / f"pad/{number}")


def waiters(mount):
    """The ids of the transactions that wait, with None for plain work."""
    return {edge["waiter"]["transaction"] for edge in mount.locks()["waits_for"]}


def wait_for_sessions_to_end(mount):
    """close() returns before the daemon hears of it."""
    wait_until(lambda: not mount.status()["sessions"], "files to be closed")


def assert_idle(mount):
    def idle():
        status = mount.status()
        counters = status["counters"]
        held = counters["locks"], counters["stamps"], status["space"]["held_back"]
        return not status["transactions"] and not any(held)

    wait_until(idle, "all transactions, locks, stamps and old versions to go")


class Actor:
    """A transaction, or plain work if `txn` is None. Its steps run in order."""

    def __init__(self, stage, txn):
        self.stage = stage
        self.txn = txn
        self.id = txn and txn.id
        self.path = txn.path if txn else stage.mount.path
        self.last = None
        self.thread = concurrent.futures.ThreadPoolExecutor(1)

    def __truediv__(self, name):
        return self.path / name

    @property
    def busy(self):
        return self.last is not None and not self.last.done()

    def do(self, function, *args):
        """Returns a future."""
        self.last = self.thread.submit(function, *args)
        concurrent.futures.wait([self.last], 0.002)
        self.stage.settle()
        return self.last

    def waits(self, function, *args):
        step = self.do(function, *args)
        assert not step.done(), f"it did not wait, and gave {step.exception() or step.result()!r}"
        return step

    def at_once(self, function, *args):
        step = self.do(function, *args)
        assert step.done(), f"it waits: {self.stage.mount.locks()['waits_for']}"
        return step.result()

    def commit(self):
        self.at_once(self.txn.commit)

    def abort(self):
        self.txn.abort()
        self.stage.settle()

    def finish(self):
        """Commits after the steps so far. The future says whether it could."""
        return self.do(lambda: not lost(self.txn.commit))

    def reason(self):
        """Why it lost: the cause, the other party and the paths."""
        reason = self.txn.describe()["reason"]
        paths = sorted(entry["path"] for entry in reason["paths"])
        return reason["cause"], reason["other_transaction"], paths


def lost(function, *args):
    try:
        function(*args)
    except OSError as error:
        if error.errno not in LOST:
            raise
        return True
    return False


def result(step):
    return step.result(PATIENCE)


class Stage:
    reuses_views = False

    def __init__(self, mount):
        self.mount = mount
        self.actors = []

    def begin(self, **flags):
        self.actors.append(Actor(self, self.mount.begin(**flags)))
        return self.actors[-1]

    def plain(self):
        """Only one may be busy at a time: the waits-for graph is read by transaction."""
        self.actors.append(Actor(self, None))
        return self.actors[-1]

    def settle(self):
        def still():
            busy = {actor.id for actor in self.actors if actor.busy}
            return not busy or busy <= waiters(self.mount)

        wait_until(still, "every step to finish or queue")

    def clear(self):
        for actor in self.actors:
            if actor.txn and actor.txn.fd is not None:
                with contextlib.suppress(OSError):
                    actor.txn.abort()
                actor.txn.close()
        for actor in self.actors:
            actor.thread.shutdown(cancel_futures=True)
        self.actors.clear()
