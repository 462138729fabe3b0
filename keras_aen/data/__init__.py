"""Readers for users' data. Only the names below are public."""

from keras_aen.data.boxes.annotated import detection
from keras_aen.data.boxes.boxed import BoxedImages
from keras_aen.data.source import read

__all__ = ["BoxedImages", "detection", "read"]
