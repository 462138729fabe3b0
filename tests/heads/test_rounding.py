import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from keras_aen.heads.rounding import in_bytes


@given(arrays("float32", (3, 5), elements=st.floats(-1e6, 1e6, width=32)))
def test_rounding_is_close_and_changes_nothing_the_second_time(axes):
    rounded = np.multiply(*in_bytes(axes))
    assert (np.abs(rounded - axes) <= np.abs(axes).max(axis=1, keepdims=True) / 127 + 1e-29).all()
    assert np.multiply(*in_bytes(rounded)).tobytes() == rounded.tobytes()
