"""The precedence graph of a history with versions. It knows nothing of locks or of pactfs.

A version is named after the transaction that wrote it; 0 is the initial state. The versions of an
item are in the order of their writers' stamps. If the graph has no cycle for some such order, the
history is equivalent to a serial one, so wrong stamps can raise a false alarm and hide nothing. A
write that the Thomas rule ignored is simply a version that was overwritten before anyone read it.
"""

import collections
import dataclasses
import graphlib


@dataclasses.dataclass
class Record:
    """A transaction that committed."""

    number: int
    stamp: int = 0
    reads: set = dataclasses.field(default_factory=set)  # (item, version), before writing it
    writes: set = dataclasses.field(default_factory=set)


def precedence_graph(records, final):
    """Maps each transaction to those that come before it. `final` has each item's last version."""
    versions = collections.defaultdict(lambda: [0])
    for record in sorted(records, key=lambda record: record.stamp):
        for item in record.writes:
            versions[item].append(record.number)
    before = collections.defaultdict(set)
    for item, version in final.items():
        order = versions[item]
        assert version in order, f"{item} was left with the uncommitted version {version}"
        order.append(order.pop(order.index(version)))
        assert order[0] == 0, f"the writes to {item} were lost"
        for earlier, later in zip(order, order[1:]):
            before[later].add(earlier)
    for record in records:
        for item, version in record.reads:
            order = versions[item]
            assert version in order, f"{record.number} read the uncommitted {version} of {item}"
            before[record.number].add(version)
            for overwriter in order[order.index(version) + 1:]:
                if overwriter != record.number:
                    before[overwriter].add(record.number)
    return before


def find_cycle(records, final):
    try:
        graphlib.TopologicalSorter(precedence_graph(records, final)).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None
