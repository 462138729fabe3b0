"""Arguments that every way of making a task shares."""

import random

from keras_aen.adapters.recipe import Recipe
from keras_aen.aliases import Verbosity
from keras_aen.backbones.devices.distribution import Cluster


def checked_recipe(recipe: Recipe | None) -> Recipe:
    if recipe is not None and not isinstance(recipe, Recipe):
        raise TypeError(
            f"Expected `recipe` to be `Recipe(...)` or `Recipe.paper()`. Received: {recipe!r}"
        )
    return recipe or Recipe()


def agreed_seed(seed: int | None, cluster: Cluster) -> int:
    # Python's generator is the one that `keras.utils.set_random_seed` seeds.
    return cluster.from_chief(random.randrange(2**31) if seed is None else int(seed) % 2**31)


def chief_verbosity(verbose: Verbosity, cluster: Cluster) -> int:
    return (1 if verbose == "auto" else int(verbose)) if cluster.is_chief else 0
