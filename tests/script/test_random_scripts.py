"""A few of the scripts that `python -m benchmarks scripts` checks by the thousand."""

import pytest

from tests.script.script_properties import broken

#: Each of these once found a fault: at a brief off, after open loop, at a trigger, or with no
#: feed-forward.
FOUND = [80, 129, 184, 200, 220, 254, 328, 364, 631, 680, 705, 1050, 1392]


@pytest.mark.parametrize("seed", [*range(12), *FOUND])
def test_a_whole_script_breaks_no_property(seed, tmp_path):
    assert not broken(seed, tmp_path)
