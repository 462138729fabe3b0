"""The backbones that a new store can be given by name. `--help` lists them with no TensorFlow."""

IMAGE_BACKBONES = ("resnet18", "resnet50", "seresnet50", "dinov2_small", "dinov2_base", "vit_b16")
CHOICES = f"{', '.join(IMAGE_BACKBONES)}, text_encoder[:NAME], FILE.keras or FILE.h5"

DEFAULT_FOR_IMAGES = "dinov2_small"
DEFAULT_FOR_BOXES = "resnet18"  # A detector needs the maps of a CNN.
DEFAULT_FOR_TEXTS = "text_encoder"
DEFAULT_IMAGE_SIZE = 112
