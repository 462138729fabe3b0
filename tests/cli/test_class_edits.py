import pytest

from keras_aen.cli.class_edits import renames


@pytest.mark.parametrize(
    ("pairs", "classes", "expected"),
    [
        (["a=b", "b=a"], ["a", "b"], {"a": "b", "b": "a"}),
        (["1=x=2"], [1, 2], {"1": "x=2"}),
        (["size=1=size=2"], ["size=1", "x"], {"size=1": "size=2"}),
        (["cafe\u0301=x"], ["caf\xe9", "y"], {"caf\xe9": "x"}),
    ],
)
def test_a_pair_is_cut_where_a_class_ends(pairs, classes, expected):
    assert renames(pairs, classes) == expected


@pytest.mark.parametrize(
    ("pairs", "message"), [(["a="], "OLD=NEW"), (["a=b=c"], "could mean"), (["a=x", "a=y"], "two")]
)
def test_what_is_unclear_is_refused(pairs, message):
    with pytest.raises(ValueError, match=message):
        renames(pairs, ["a", "a=b"])
