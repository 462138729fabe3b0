"""Models that run without keras-aen."""

from keras_aen.export.formats import export

__all__ = ["export"]
