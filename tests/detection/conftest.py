import pytest

import keras_aen
from tests.detection.shapes import TWO_SITES, backbone, first_lesson


@pytest.fixture(scope="session")
def shapes_model():
    """A detector of red and blue rectangles. Tests must leave it as it is."""
    model = keras_aen.wrap(backbone())
    options = {"epochs": 20, "recipe": TWO_SITES, "seed": 0, "verbose": 0}
    model.learn("shapes", *first_lesson(), source="first", **options)
    return model
