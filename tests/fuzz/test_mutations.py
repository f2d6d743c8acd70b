"""A little of `make fuzz`, seeded and with no coverage to guide it."""

from random import Random

import pytest

from tests.fuzz.targets import SEEDS, mutate


@pytest.mark.parametrize("target", SEEDS, ids=lambda it: it.__name__)
def test_mutated_input_raises_nothing_but_a_refusal(target):
    dice, seeds = Random(0), SEEDS[target]()
    for _ in range(800):
        data = mutate(target, dice, dice.choice(seeds), dice.choice(seeds))
        try:
            target(data)
        except Exception as error:
            raise AssertionError(f"after {data.hex()}") from error
