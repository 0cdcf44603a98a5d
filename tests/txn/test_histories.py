"""Random interleavings on a real mount, recorded as the programs saw them, and checked."""

import collections
import itertools
import os

import pytest

from harness import wait_until
from txn.history import Record, find_cycle
from txn.stage import (LOST, PAGE, SCHEDULERS, assert_idle, pad, page_of, populate, read,
                       wait_for_sessions_to_end, warm_up, write)

PAGES = [(file, page) for file in ("x", "y") for page in (0, 1)]
NAMES = ["m", "n"]
KINDS = {"usual": {}, "optimistic": {"optimistic": True}, "read-only": {"read_only": True},
         "yielding": {"yielding": True}}


def read_name(home, name):
    """A name is made once, as a symbolic link to the number of its maker."""
    try:
        return int(os.readlink(home / "names" / name))
    except FileNotFoundError:
        return 0


class Program:
    """One transaction's steps, chosen beforehand. They run on its actor's thread."""

    def __init__(self, stage, home, number, kind, rng):
        self.kind = kind
        self.record = Record(number)
        job = {"job": rng.randrange(2)} if stage.reuses_views else {}
        self.actor = stage.plain() if kind == "plain" else stage.begin(**KINDS[kind], **job)
        self.home = self.actor / home
        self.fd = None
        self.overtaken = False
        self.steps = collections.deque(self._plain(rng) if kind == "plain" else self._steps(rng))

    def _steps(self, rng):
        reads = [self.read, self.read, self.look_up, self.list]
        writes = [self.write] * 4 + [self.create]
        for _ in range(rng.randint(1, 4)):
            step = rng.choice(reads if self.kind == "read-only" else reads + writes)
            yield step, rng.choice(PAGES if step in (self.read, self.write) else NAMES)
        yield self.commit, None

    def _plain(self, rng):
        item = rng.choice(PAGES)
        session = [(self.open, item), (self.update, item), (self.close, None)]
        return rng.choice([session, [(self.read, item)], [(self.create, rng.choice(NAMES))]])

    def saw(self, item, version):
        if item in self.record.writes:
            assert version == self.record.number, f"it does not see its own write to {item}"
        else:
            self.record.reads.add((item, version))

    def read(self, item):
        flags = os.O_RDONLY if self.kind in ("read-only", "plain") else os.O_RDWR
        self.saw(item, read(self.home / item[0], item[1], flags))

    def write(self, item):
        write(self.home / item[0], self.record.number, item[1])
        self.record.writes.add(item)

    def look_up(self, name):
        self.saw(name, read_name(self.home, name))

    def list(self, _):
        listed = os.listdir(self.home / "names")
        for name in NAMES:
            self.saw(name, read_name(self.home, name) if name in listed else 0)

    def create(self, name):
        try:
            os.symlink(str(self.record.number), self.home / "names" / name)
        except FileExistsError:
            self.look_up(name)
        else:
            self.saw(name, 0)
            self.record.writes.add(name)

    def commit(self, _):
        self.overtaken = self.actor.txn.describe()["overtaken"]
        if self.actor.stage.reuses_views:
            warm_up(self.actor)
            self.actor.txn.vacate()
        self.actor.txn.commit()

    def open(self, item):
        self.fd = os.open(self.home / item[0], os.O_RDWR)

    def update(self, item):
        self.saw(item, int(os.pread(self.fd, PAGE, item[1] * PAGE)))
        os.pwrite(self.fd, page_of(self.record.number), item[1] * PAGE)
        self.record.writes.add(item)

    def close(self, _):
        os.close(self.fd)
        wait_for_sessions_to_end(self.actor.stage.mount)


class History:
    """Lets at most one commit wait at a time, so that the order of all commits is known."""

    def __init__(self, stage, home, scheduler, rng, usual="usual"):
        self.usual = usual
        self.stage, self.home, self.scheduler, self.rng = stage, home, scheduler, rng
        self.clock = itertools.count(1)
        self.running, self.committed, self.log = [], [], []
        populate(stage.mount / home, "x", "y", "names/", pages=2)

    def _begin(self):
        kinds = [self.usual] * 5 + ["optimistic", "optimistic", "read-only"]
        if all(program.kind != "plain" for program in self.running):
            kinds += ["plain"] * (2 if self.usual == "usual" else 8)
        program = Program(self.stage, self.home, next(self.clock), self.rng.choice(kinds), self.rng)
        if program.kind == self.usual and self.scheduler != "2pl":
            program.record.stamp = program.record.number
        self.running.append(program)
        self.log.append(f"{program.record.number} begins: {program.kind}")

    def _ready(self):
        commit_waits = any(not program.steps for program in self.running)

        def may_wait_to_commit(program):
            return len(program.steps) == 1 and program.kind in ("plain", "optimistic") \
                and program.fd is None

        return [program for program in self.running if program.steps and not program.actor.busy
                and not (commit_waits and may_wait_to_commit(program))]

    def _collect(self, program):
        if program.actor.busy or program.actor.last is None:
            return
        error = program.actor.last.exception()
        if error:
            if getattr(error, "errno", None) not in LOST or program.kind in ("plain", "read-only"):
                raise error
            self.running.remove(program)
        elif not program.steps:
            program.record.stamp = program.record.stamp or next(self.clock)
            self.committed.append(program)
            self.running.remove(program)

    def _let_grace_pass(self):
        """So that no step ends unseen, which would leave the order of commits in doubt."""
        def is_still():
            edges = self.stage.mount.locks()["waits_for"]
            busy = {each.actor.id for each in self.running if each.actor.busy}
            return not any(edge["gives_way"] for edge in edges) and \
                busy <= {edge["waiter"]["transaction"] for edge in edges}

        wait_until(is_still, "read locks to give way")
        for each in list(self.running):
            self._collect(each)

    def _step(self):
        if self.usual == "yielding":
            self._let_grace_pass()
        ready = self._ready()
        if not self.running:
            return
        assert ready, f"all wait: {self.stage.mount.locks()['waits_for']}"
        program = self.rng.choice(ready)
        step, item = program.steps.popleft()
        self.log.append(f"{program.record.number} {step.__name__} {item}")
        program.actor.do(step, item)
        for each in sorted(self.running, key=lambda each: each is not program):
            self._collect(each)

    def play(self, transactions):
        """Returns a cycle, or None."""
        try:
            while transactions or self.running:
                if transactions and len(self.running) < 4:
                    self._begin()
                    transactions -= 1
                else:
                    self._step()
            return self._judge()
        finally:
            self.stage.clear()

    def play_script(self, scripts, turns):
        """The same for one program of each kind, which begins at its first turn."""
        programs = {}
        for kind in turns.split():
            if kind not in programs:
                program = Program(self.stage, self.home, next(self.clock), kind, self.rng)
                program.steps = collections.deque(scripts[kind])
                self.running.append(programs.setdefault(kind, program))
            step, item = programs[kind].steps.popleft()
            programs[kind].actor.do(getattr(programs[kind], step), item).exception()
            self._collect(programs[kind])
        return self._judge()

    def _judge(self):
        home = self.stage.mount / self.home
        final = {item: read(home / item[0], item[1]) for item in PAGES}
        final.update({name: read_name(home, name) for name in NAMES})
        return find_cycle([program.record for program in self.committed], final)

    def ignored_writes(self):
        records = [program.record for program in self.committed]
        return sum(bool(first.stamp > second.stamp and first.writes & second.writes)
                   for first, second in itertools.combinations(records, 2))


def check_histories(stage, scheduler, rng, at_least):
    """Goes on until every kind of work has committed, and the Thomas rule has been used."""
    kinds, ignored = set(), 0
    for index in range(at_least + 500):
        history = History(stage, str(index), scheduler, rng)
        try:
            assert history.play(12) is None, [program.record for program in history.committed]
        except BaseException:
            print("\n".join(history.log))
            raise
        kinds |= {program.kind for program in history.committed}
        ignored += history.ignored_writes()
        if index >= at_least and len(kinds) == 4 and (ignored or scheduler != "to"):
            break
    assert len(kinds) == 4 and bool(ignored) == (scheduler == "to")
    assert_idle(stage.mount)


MOUNTS = [("2pl", "detect"), ("2pl", "wait-die"), ("2pl", "wound-wait"),
          ("to", "detect"), ("mvto", "detect")]


@pytest.mark.parametrize("count", [5, pytest.param(300, marks=pytest.mark.soak)])
@pytest.mark.parametrize("scheduler, policy", MOUNTS)
def test_random_mixed_histories_are_serializable(stages, scheduler, policy, rng, count):
    check_histories(stages(f"scheduler={scheduler},deadlock={policy}"), scheduler, rng, count)


def test_a_daemon_without_read_locks_is_caught(stages, rng, use_variant):
    use_variant("txn/pactfs_without_read_locks")
    stage = stages()

    def has_cycle(index):
        try:
            return History(stage, str(index), "2pl", rng).play(12)
        except AssertionError:
            return None  # caught too, but not by the graph

    stage.mount.check_image = False
    assert any(has_cycle(index) for index in range(500))


@pytest.mark.parametrize("count", [4, pytest.param(200, marks=pytest.mark.soak)])
@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_random_histories_of_yielding_transactions_are_serializable(stages, scheduler, rng, count):
    """Under locking it goes on until one that was overtaken has committed a write."""
    stage = stages(f"scheduler={scheduler}")
    overtaken = 0
    for index in range(count + 300):
        history = History(stage, str(index), scheduler, rng, "yielding")
        assert history.play(12) is None, "\n".join(history.log)
        overtaken += sum(each.overtaken and bool(each.record.writes) for each in history.committed)
        if index >= count and (overtaken or scheduler != "2pl"):
            break
    assert bool(overtaken) == (scheduler == "2pl")
    assert_idle(stage.mount)


@pytest.mark.parametrize("count", [3, pytest.param(200, marks=pytest.mark.soak)])
@pytest.mark.parametrize("usual", ["usual", "yielding"])
def test_random_histories_in_reused_views_are_serializable(stage, usual, rng, count):
    pad(stage.mount)
    stage.reuses_views = True
    for index in range(count):
        history = History(stage, str(index), "2pl", rng, usual)
        assert history.play(20) is None, "\n".join(history.log)
    assert stage.mount.counter("warm_starts") > count
    assert_idle(stage.mount)


@pytest.mark.parametrize("daemon", [None, "pactfs_without_borrowed_reads"])
def test_the_reads_that_come_with_a_view_are_what_prevents_a_cycle(stages, use_variant, rng,
                                                                   monkeypatch, daemon):
    if daemon:
        use_variant(f"txn/{daemon}")
    stage = stages()
    pad(stage.mount)
    stage.reuses_views = True
    monkeypatch.setattr(rng, "randrange", lambda *_: 1)
    history = History(stage, "0", "2pl", rng)
    x, y = ("x", 0), ("y", 0)
    history.play_script({"optimistic": [("read", x), ("commit", None)]}, "optimistic optimistic")
    cycle = history.play_script({
        "optimistic": [("read", x), ("write", y), ("commit", None)],
        "usual": [("read", y), ("write", x), ("commit", None)],
    }, "optimistic usual usual usual optimistic optimistic")
    assert bool(cycle) == bool(daemon) and stage.mount.counter("warm_starts") == 1


@pytest.mark.parametrize("daemon", [None, "pactfs_without_overtaking_check"])
def test_the_check_of_overtaken_writers_is_what_prevents_a_cycle(stages, use_variant, rng, daemon):
    if daemon:
        use_variant(f"txn/{daemon}")
    stage = stages()
    history = History(stage, "0", "2pl", rng, "yielding")
    x, y = ("x", 0), ("y", 0)
    cycle = history.play_script({
        "yielding": [("read", x), ("write", y), ("commit", None)],
        "plain": [("open", x), ("update", x), ("close", None)],
        "read-only": [("read", x), ("read", y), ("commit", None)],
    }, "yielding plain plain plain read-only read-only read-only yielding yielding")
    assert bool(cycle) == bool(daemon)


def record(number, stamp, reads="", writes=""):
    return Record(number, stamp, {(word[0], int(word[1])) for word in reads.split()}, set(writes))


@pytest.mark.parametrize("records, final, cyclic", [
    ([record(1, 1, "x0", "x"), record(2, 2, "x1", "x")], {"x": 2}, False),
    ([record(1, 1, "x0", "x"), record(2, 2, "x0", "x")], {"x": 2}, True),
    ([record(1, 1, "x0", "y"), record(2, 2, "y0", "x")], {"x": 2, "y": 1}, True),
    ([record(1, 1, "", "xy"), record(2, 2, "x0 y0")], {"x": 1, "y": 1}, False),
    ([record(1, 1, "", "xy"), record(2, 2, "x0 y1")], {"x": 1, "y": 1}, True),
    ([record(1, 1, "", "xy"), record(2, 2, "", "xy")], {"x": 1, "y": 2}, True),
    ([record(2, 2, "", "x"), record(1, 1, "x0", "x")], {"x": 2}, False),
    ([record(2, 2, "", "x"), record(1, 1, "", "xy"), record(3, 3, "x2 y0")], {"x": 2, "y": 1},
     True),
], ids=["serial", "lost update", "write skew", "old versions", "read skew", "dirty write",
        "ignored write", "reader beside an ignored write"])
def test_the_checker_on_known_histories(records, final, cyclic):
    assert bool(find_cycle(records, final)) == cyclic
