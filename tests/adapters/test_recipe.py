import numpy as np
import pytest

from keras_aen import Recipe
from keras_aen.tasks.task import parts_of
from tests.toys import ONE_PASS, QUICK, tints


def test_numpys_numbers_and_lists_are_taken_as_plain_ones():
    given = Recipe(
        max_sites=np.int64(3), lasso=np.float32(0.5), gates=np.True_, search_steps=[1, 2]
    )
    assert given == Recipe(max_sites=3, lasso=0.5, search_steps=(1, 2))
    assert type(given.max_sites) is int


@pytest.mark.parametrize(
    "field",
    [{"epochs": 2.5}, {"gates": "no"}, {"lasso": np.nan}, {"adapter": "huge"}, {"flip": object()}],
)
def test_a_wrong_value_is_refused_by_its_name(field):
    with pytest.raises(ValueError, match=f"Received: {next(iter(field))}="):
        Recipe(**field)


def test_asking_for_the_default_kind_of_adapter_changes_nothing(model):
    tasks = [
        model.learn(
            kind, *tints(32), recipe=Recipe(adapter=kind, gates=False, max_sites=1), **QUICK
        )
        for kind in ("auto", "wide")
    ]
    np.testing.assert_array_equal(*(task(tints(8)[0]) for task in tasks))


def test_one_field_does_not_switch_another_off_or_on(model):
    def depths(**fields):
        task = model.learn(str(fields), *tints(32), recipe=Recipe(**fields), **ONE_PASS)
        return parts_of(task).config.solver.depths

    assert len(depths(depths=False)) == 1 < len(depths(calibrate=False))
