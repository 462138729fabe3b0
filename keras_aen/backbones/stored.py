"""Building a backbone from its stored configuration."""

import keras

from keras_aen.aliases import Config


def built_model(stored: Config, custom_objects: Config | None = None) -> keras.Model:
    """Keras 3.16 builds inner models only after their owner, who needs their graph at once."""
    model = keras.saving.deserialize_keras_object(stored, custom_objects)
    if not model.built and stored.get("build_config"):
        model.build_from_config(stored["build_config"])
        model.built = True
    _fill_vocabularies(model)
    return model


def _fill_vocabularies(layer: keras.Layer) -> None:
    """Reading a backbone may run it, and Keras loads an adapted vocabulary only after that."""
    if isinstance(layer, keras.layers.TextVectorization):
        config = layer.get_config()
        if config["output_mode"] == "int" and len(layer.get_vocabulary()) <= 2:
            layer.set_vocabulary(["placeholder"])
    for inner in getattr(layer, "layers", ()):
        _fill_vocabularies(inner)
