"""Building a backbone from its stored configuration."""

import keras

from keras_aen.aliases import Config


def built_model(stored: Config, custom_objects: Config | None = None) -> keras.Model:
    """Keras 3.16 builds inner models only after their owner, who needs their graph at once."""
    model = keras.saving.deserialize_keras_object(stored, custom_objects)
    if not model.built and stored.get("build_config"):
        model.build_from_config(stored["build_config"])
        model.built = True
    return model
