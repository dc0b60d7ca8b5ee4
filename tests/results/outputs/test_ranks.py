"""The outputs on several ranks."""

import pytest

from tests.results.outputs import test_envelope, test_forces


@pytest.mark.parametrize("ranks", [2, 3])
def test_outputs_on_several_ranks(script, ranks):
    assert script(__file__, ranks=ranks) == "all agree\n"


if __name__ == "__main__":
    for damping in ("modal", "form"):
        test_forces.test_outputs_meet_the_dense_motion_and_reactions_balance_the_momentum(damping)
    test_forces.test_a_callable_loads_the_held_rows_too()
    test_envelope.test_it_is_the_largest_of_many_frames()
    print("all agree")
