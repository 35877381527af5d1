import pytest

from tests.parts import PARTS, parts_with


def test_every_long_test_is_in_exactly_one_part(long_tests):
    found = {test: parts_with(test) for test in long_tests}
    assert {test: parts for test, parts in found.items() if len(parts) != 1} == {}


def test_no_part_is_empty(long_tests, pytestconfig):
    if pytestconfig.args != ["tests"]:
        pytest.skip("only some of the files were collected")
    assert {part for test in long_tests for part in parts_with(test)} == set(PARTS)
