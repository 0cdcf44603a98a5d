import random

import pytest

from harness import assert_same_tree
from plain import model


@pytest.mark.parametrize("rounds", [4, pytest.param(100, marks=pytest.mark.soak)])
def test_random_operations_match_the_host(sites, anyone, workdir, seed, rounds):
    site = sites("allow_other", worker=anyone)
    succeeded = set()
    for number in range(rounds):
        # Two rounds to a tree: the second works on committed files, with cold caches.
        name = str(number // 2)
        if number % 2 == 0:
            for top in workdir, site.path:
                (top / name).mkdir()
                anyone.own(top / name)
        rng = random.Random(f"{seed} {number}")
        succeeded |= anyone.call(model.play, rng, workdir / name, site / name, 1500)
        site.remount()
        assert_same_tree(workdir / name, site / name, ignore=["holes", "mtime"])
    assert len(succeeded) >= len(set(model.OPERATIONS)) - 3, "too many operations only failed"
