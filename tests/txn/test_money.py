"""Eight processes move money between files while others add it up."""

import multiprocessing
import random
import time

import pytest

from harness import Transaction, wait_until
from txn.stage import LOST, assert_idle, populate, read, write

ACCOUNTS = [f"bank/{number}" for number in range(6)]
TELLERS, AUDITORS, QUOTA, BALANCE = 8, 2, 6, 1000


def until_it_commits(root, work, rng, flags):
    age = 0
    for attempt in range(1000):
        try:
            with Transaction(root, age=age, **flags) as txn:
                age = txn.age
                return work(txn)
        except OSError as error:
            if error.errno not in LOST or flags.get("read_only"):
                raise
        time.sleep(rng.uniform(0, 0.001 * 2 ** min(attempt, 6)))
    raise AssertionError("starved")


def teller(root, rng, flags):
    source, target = rng.sample(ACCOUNTS, 2)
    amount = rng.randint(1, 50)

    def move(txn):
        balances = read(txn / source), read(txn / target)
        write(txn / source, balances[0] - amount)
        write(txn / target, balances[1] + amount)

    until_it_commits(root, move, rng, flags)
    return {source: -amount, target: amount}


def auditor(root, rng, flags):
    def add_up(txn):
        assert sum(read(txn / account) for account in ACCOUNTS) == BALANCE * len(ACCOUNTS)

    until_it_commits(root, add_up, rng, flags)
    return {}


def work(job, root, seed, flags, done, moved, stop):
    """Goes on after its quota, so that nobody reaches theirs only because the others have left."""
    rng = random.Random(seed)
    while not stop.value:
        for account, amount in job(root, rng, flags).items():
            moved[ACCOUNTS.index(account)] += amount
        done.value += 1


@pytest.mark.parametrize("options, optimists", [
    ("deadlock=detect", 0), ("deadlock=wait-die", 0), ("deadlock=wound-wait", 0),
    ("scheduler=to", 0), ("scheduler=mvto", 0), ("deadlock=detect", TELLERS),
    ("deadlock=detect", TELLERS // 2),
])
def test_the_sum_never_varies_and_nobody_starves(mounts, rng, options, optimists):
    mount = mounts(options)
    populate(mount, *ACCOUNTS, value=BALANCE)
    jobs = [(teller, {"optimistic": number < optimists}) for number in range(TELLERS)]
    jobs += [(auditor, {"read_only": True})] * AUDITORS
    fork = multiprocessing.get_context("fork")
    stop = fork.RawValue("i")
    counts = [fork.RawValue("i") for _ in jobs]
    ledgers = [fork.RawArray("i", len(ACCOUNTS)) for _ in jobs]
    workers = [fork.Process(target=work,
                            args=(job, mount.path, rng.random(), flags, done, moved, stop))
               for (job, flags), done, moved in zip(jobs, counts, ledgers)]

    def all_served():
        assert all(worker.is_alive() for worker in workers)
        return all(done.value >= QUOTA for done in counts)

    for worker in workers:
        worker.start()
    try:
        wait_until(all_served, "every process to reach its quota")
    finally:
        stop.value = 1
        print("commits of each:", [done.value for done in counts])
        for worker in workers:
            worker.join(30)
            worker.kill()
    assert [worker.exitcode for worker in workers] == [0] * len(jobs)
    assert mount.counter("conflicts") > 0
    assert_idle(mount)
    mount.remount()
    assert [read(mount / account) for account in ACCOUNTS] == \
        [BALANCE + sum(column) for column in zip(*ledgers)]
