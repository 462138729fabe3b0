"""Backbones in plain Keras layers, which take raw 0-255 images, or text."""

from keras_aen.backbones.base_task import base_task_optimizer
from keras_aen.backbones.resnet import resnet18, resnet50, seresnet50, wrn28_4
from keras_aen.backbones.text import text_encoder
from keras_aen.backbones.transformer import dinov2_base, dinov2_small, vit_b16

__all__ = [
    "base_task_optimizer",
    "dinov2_base",
    "dinov2_small",
    "resnet18",
    "resnet50",
    "seresnet50",
    "text_encoder",
    "vit_b16",
    "wrn28_4",
]
