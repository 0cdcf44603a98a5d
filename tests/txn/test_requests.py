"""Work that must not cost a request for each file."""

import os

import pytest

from history.helpers import at, plain
from named.helpers import step
from txn.stage import wait_for_sessions_to_end

FILES = 2000


@pytest.fixture
def tree(mount):
    """Its files were last changed long ago."""
    plain(mount, f"for d in $(seq {FILES // 20}); do mkdir $d; "
                 "touch -d 2020-01-01 $(seq -f $d/%g 20); done")
    return mount


def requests_for(mount, work):
    before = mount.counter("requests")
    work()
    return mount.counter("requests") - before


@pytest.mark.parametrize("flags", [[], ["--in", "t"]])
def test_a_first_walk_gets_attributes_with_its_listings(tree, flags):
    def walk(*more):
        found = at(tree, "run", *flags, *more, "--", "find", "-type", "f", "-size", "0").stdout
        assert len(found.splitlines()) == FILES

    assert requests_for(tree, walk) < requests_for(tree, lambda: walk("--cold")) - FILES * 0.7


def test_a_removal_gets_attributes_with_its_listings(tree):
    def remove(*flags):
        at(tree, "run", "--in", f"t{len(flags)}", *flags, "--", "sh", "-c", "rm -r *")

    assert requests_for(tree, remove) < requests_for(tree, lambda: remove("--cold")) - FILES * 0.7


def test_a_walk_by_names_alone_does_not_depend_on_the_files(tree):
    step(tree, "t", "find -name 7 -type f | xargs cat > found")
    plain(tree, "for file in */8; do echo changed > $file; done")
    at(tree, "commit", "t")


def test_a_walk_does_not_depend_on_the_logs_that_it_leaves_out(tree):
    plain(tree, "for dir in *; do echo line > $dir/log; done")
    step(tree, "t", "grep -rc --exclude=log --exclude=found text . > found || true")
    plain(tree, "for log in */log; do echo line >> $log; done")
    at(tree, "commit", "t")


def test_a_file_that_was_just_written_is_sent_with_its_open(mount):
    paths = [mount / str(number) for number in range(100)]

    def read_all():
        for path in paths:
            assert path.read_text() == text

    def extra_requests():
        for path in paths:
            path.write_text(text)
            os.stat(path)
        wait_for_sessions_to_end(mount)
        first, second, third = (requests_for(mount, read_all) for _ in range(3))
        return max(first, second) - third

    # A daemon that has lost the processor during a read takes the disk for slow, for a while.
    for text in "first" * 1000, "second":
        assert any(extra_requests() < len(paths) / 2 for _ in range(20))
