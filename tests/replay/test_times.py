"""Contents that change at a path are newer than anything built from the old ones."""

import pytest

from history.helpers import at, plain, record
from named.helpers import Agent, step


@pytest.fixture
def mount(mounts, user):
    made = mounts(user=user)
    plain(made, r"printf 'out: src/lib/in\n\tcp $< $@\n' > Makefile; mkdir -p src/lib next/lib; "
                "echo old > src/lib/in; echo new > next/lib/in; touch -d yesterday */lib/in")
    return made


def built(mount):
    return plain(mount, "make -s; cat out").strip()


CHANGES = ["echo new > src/lib/in", "sed -i s/old/new/ src/lib/in", "cp -p next/lib/in src/lib/in",
           "mv next/lib/in src/lib/in", "mv src src.old; mv next src",
           "mv src src.old; cp -r next src", "rm -r src; cp -a next src"]


@pytest.mark.parametrize("change", CHANGES)
def test_make_rebuilds_after_a_named_commit_and_after_its_undo(mount, change):
    step(mount, "w", change)
    assert built(mount) == "old"
    at(mount, "commit", "w")
    assert built(mount) == "new"
    at(mount, "undo")
    assert built(mount) == "old"


@pytest.mark.parametrize("change", ["echo new > src/lib/in", "sed -i s/old/new/ src/lib/in",
                                    "mv src src.old; cp -r next src",
                                    "pactfs run -- cp next/lib/in src/lib/in"])
def test_make_rebuilds_what_it_made_while_a_run_was_under_way(mount, change):
    run = Agent(mount)
    run.does(change)
    assert built(mount) == "old"
    run.ends()
    assert built(mount) == "new"


def test_what_was_out_of_date_in_a_run_stays_so_although_it_was_read(mount):
    plain(mount, "echo stale > out; touch -d 2001-01-01 out")
    run = Agent(mount)
    run.does("make; echo new > src/lib/in")
    assert plain(mount, "cat out") == "stale\n"
    run.ends()
    assert built(mount) == "new"


def test_a_run_keeps_the_times_that_nobody_can_have_built_on(mount):
    times = "stat -c %y first src/lib/in"
    plain(mount, "echo old | tee first last")
    run = Agent(mount)
    inside = run.does(f"echo new > first; cp -p next/lib/in src/lib; echo new > last; {times}")
    plain(mount, "cat Makefile src/lib/in last")
    run.ends()
    assert plain(mount, times) == inside


@pytest.mark.parametrize("work, is_current", [("echo new > src/lib/in; make", True),
                                              ("make; echo new > src/lib/in", False)])
def test_what_was_out_of_date_in_a_transaction_stays_so(mount, work, is_current):
    step(mount, "w", work)
    at(mount, "commit", "w")
    assert plain(mount, "make -q && echo yes || true") == "yes\n" * is_current
    assert built(mount) == "new"


def test_what_was_out_of_date_before_an_entry_is_so_after_its_undo(mount):
    plain(mount, "make; echo edited > src/lib/in")
    record(mount, "echo new > src/lib/in; make")
    at(mount, "undo")
    assert built(mount) == "edited"


def test_chosen_times_of_new_paths_are_kept(mount):
    step(mount, "w", "cp -a next copy; touch -d @1000 copy src/lib/in")
    at(mount, "commit", "w")
    times = plain(mount, "stat -c %Y copy src/lib/in copy/lib/in next/lib/in").split()
    assert times[:2] == ["1000", "1000"] and times[2] == times[3]


def test_the_time_that_a_part_got_is_no_conflict_for_the_rest(mount):
    step(mount, "w", "echo new > src/lib/in; touch other; ls -l src/lib")
    at(mount, "commit", "w", "--only", "src")
    step(mount, "w", "chmod 600 src/lib/in")
    at(mount, "commit", "w", "--only", "src")
    at(mount, "commit", "w")
