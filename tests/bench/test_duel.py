"""When the comparison of two builds stops, on made-up rates."""

import itertools
import random
import statistics
from types import SimpleNamespace

import pytest

from bench.driver.bench import Bench, Sample
from bench.driver.duel import Duel, interval
from harness import BUILD

SUBJECTS = [SimpleNamespace(name="new"), SimpleNamespace(name="old")]


def fight(**rates_of_new):
    """Gives the duel and the order of the turns. The old build's rate is always 1."""
    bench = Bench(SimpleNamespace(rounds=5, scale=1), BUILD, None)
    duel, order = Duel(bench, 0.9), []
    rates = {row: itertools.cycle(values) for row, values in rates_of_new.items()}
    for subject in duel.turns("plain", SUBJECTS):
        order.append(subject.name)
        for row, values in rates.items():
            amount = next(values) if subject.name == "new" else 1
            bench.samples.append(Sample("release", row, subject.name, amount, 1, 0, 0, 0))
    return duel, order


@pytest.mark.parametrize("rate", [0.85, 0.95])
def test_a_clear_loss_ends_as_soon_as_a_clear_pass(rate):
    duel, order = fight(read=[rate])
    assert duel.ratios(("read", "plain")) == [rate] * 6
    assert order == ["new", "old", "old", "new"] * 3


def test_one_doubtful_row_keeps_its_group_going_to_the_limit():
    duel, _ = fight(create=[1], read=[0.8, 1])
    assert [len(rounds) for rounds in duel.rates.values()] == [40, 40]


def test_too_few_values_give_no_interval():
    assert interval([1, 2, 3, 4]) is None
    assert interval([5, 1, 4, 2, 3]) == (1, 5)


@pytest.mark.parametrize("count", [6, 13, 40])
def test_an_interval_holds_the_true_median_nine_times_in_ten(count):
    dice = random.Random(count)
    found = [interval(dice.lognormvariate(0, 1) for _ in range(count)) for _ in range(2000)]
    assert 0.88 < statistics.mean(low <= 1 <= high for low, high in found) < 0.98
