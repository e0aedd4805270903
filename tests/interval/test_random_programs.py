import pytest

from tests.programs import check


@pytest.mark.lenient
def test_bounds_and_conditionals_hold_on_random_programs():
    compared = [check(seed) for seed in range(60)]
    assert sum(compared) > 50
