"""Two subjects take turns until it is clear which side of a target the ratio of their rates is."""

import math
import statistics

from .bench import rate

# The chance that the true median lies below an interval; and likewise above.
DOUBT = 0.05
MOST_REPEATS = 8  # of all the rounds


def interval(values):
    """For their median, whatever their distribution; None if they are too few to give one."""
    values = sorted(values)
    found, chance = None, 0
    for outside in range(len(values) // 2):
        chance += math.comb(len(values), outside) / 2 ** len(values)
        if chance > DOUBT:
            break
        found = values[outside], values[-1 - outside]
    return found


def is_clear(ratios, target):
    bounds = interval(ratios)
    return bounds is not None and not bounds[0] < target <= bounds[1]


class Duel:
    def __init__(self, bench, target):
        self.bench, self.target = bench, target
        self.rates = {}  # for each row and name, the rates of both subjects in each round

    def ratios(self, key):
        """The machine's pace drifts, so each round is set against its own."""
        return [first / second for first, second in self.rates[key]]

    def note_round(self, name, subjects, samples):
        keys = []
        for row in dict.fromkeys(sample.workload for sample in samples):
            keys.append((row, name))
            self.rates.setdefault((row, name), []).append([
                statistics.median(rate(sample) for sample in samples
                                  if (sample.workload, sample.subject) == (row, subject.name))
                for subject in subjects
            ])
        return keys

    def turns(self, name, subjects):
        """Stops early only when each has gone first equally often."""
        bench = self.bench
        for done in range(1, bench.options.rounds * bench.repeats(MOST_REPEATS) + 1):
            before = len(bench.samples)
            yield from subjects if done % 2 else reversed(subjects)
            keys = self.note_round(name, subjects, bench.samples[before:])
            if done % 2 == 0 and done >= bench.options.rounds and all(
                is_clear(self.ratios(key), self.target) for key in keys
            ):
                return
