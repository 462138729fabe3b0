"""Backbones in plain Keras layers, which take raw 0-255 images."""

from keras_aen.backbones.resnet import resnet18, resnet50

__all__ = ["resnet18", "resnet50"]
