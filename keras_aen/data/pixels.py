"""Turns an open image of any mode into 8-bit RGB, and finds which way up it is."""

import contextlib
import io

import numpy as np
from PIL import ExifTags, Image

_WHITE_IS_ZERO = 0  # Of a TIFF's photometric interpretation.


def orientation(image: Image.Image) -> int:
    # Viewers show a photo with broken EXIF data as it is stored, and so do we.
    try:
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        return orientation if orientation in range(1, 9) else 1
    except Exception:
        return 1


def to_rgb(image: Image.Image) -> Image.Image:
    if is_deep(image):
        image = to_8_bits(image)
    if image.mode == "CMYK" and (profile := image.info.get("icc_profile")):
        # Inks look much duller than the plain formula below says, so a usable profile wins.
        with contextlib.suppress(Exception):
            from PIL import ImageCms

            srgb = ImageCms.createProfile("sRGB")
            if rgb := ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode="RGB"):
                return rgb
    if image.has_transparency_data:
        rgba = image.convert("RGBA")
        white = Image.new("RGB", image.size, "white")
        white.paste(rgba, mask=rgba)
        return white
    return image if image.mode == "RGB" else image.convert("RGB")


def to_8_bits(image: Image.Image) -> Image.Image:
    """Scales deep grey images, which Pillow's own conversion would clip to white."""
    stored = np.asarray(image)
    values = np.nan_to_num(stored.astype(np.float32), copy=False, posinf=0, neginf=0)
    tags = getattr(image, "tag_v2", {})
    if image.mode.startswith("I;16"):
        white = 4095.0 if tags.get(ExifTags.Base.BitsPerSample) == (12,) else 65535.0
    else:
        # 32-bit files do not declare their range. Take the first usual one that holds the values,
        # with room for the overshoot that resampling leaves in floats.
        peak = float(values.max())
        usual = (1.0, 255.0, 65535.0) if image.format != "PPM" or image.mode == "F" else (65535.0,)
        white = next((top for top in usual if peak <= 1.25 * top), peak)
    grey = np.rint(values * (255 / white)).clip(0, 255).astype(np.uint8)
    if tags.get(ExifTags.Base.PhotometricInterpretation) == _WHITE_IS_ZERO:
        grey = 255 - grey  # Pillow does this only up to 8 bits.
    if "transparency" in image.info:
        grey[stored == image.info["transparency"]] = 255
    return Image.fromarray(grey)


def is_deep(image: Image.Image) -> bool:
    """Whether it is grey with more than 8 bits."""
    return image.mode.startswith(("I", "F"))
