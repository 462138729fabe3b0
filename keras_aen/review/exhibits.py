"""Single samples as a page shows them: a small photo with its heat map, or a marked text."""

from collections.abc import Sequence
from typing import NamedTuple

import matplotlib
import numpy as np
from PIL import Image

from keras_aen.backbones.graph.inputs import first_resizer
from keras_aen.data.feeds.pixel_scale import scale_of
from keras_aen.review.heat_maps import HeatMaps, changes_frame, tensors_with_places
from keras_aen.review.outcome import Outcome
from keras_aen.review.pages import photo_url
from keras_aen.review.token_weights import Span, TokenWeights
from keras_aen.tasks.task import parts_of

_SIDE = 224
_LONGEST_TEXT = 600


class Exhibit(NamedTuple):
    """Attributes:
    source: The sample's path, or its index.
    pictures: Data URLs of the photo and perhaps of its heat map.
    pieces: The parts of a text, each with its weight.
    """

    source: str
    pictures: Sequence[str] = ()
    pieces: Sequence[tuple[str, float]] = ()


class Exhibits:
    """A sample that is neither an image nor a text is shown by its index alone."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome, self._task = outcome, outcome.reviewed.task
        self._backbone = backbone = parts_of(self._task).backbone
        self._texts = outcome.samples.texts
        self._token_weights = None if self._texts is None else TokenWeights(self._task)
        has_places = backbone.takes == "images" and tensors_with_places(backbone)
        self._heat_maps = HeatMaps(self._task) if has_places else None

    def plain(self, sample: int) -> Exhibit:
        return self._exhibit(sample, None, [])

    def explained(self, samples: np.ndarray, column: int) -> list[Exhibit]:
        """With what spoke for the class in `column`."""
        columns = np.full(len(samples), column)
        if self._token_weights and self._texts is not None:
            # One at a time, since a gradient of several long texts would take gigabytes.
            spans = [self._token_weights([text], columns[:1])[0] for text in self._texts[samples]]
            return [self._exhibit(i, None, own) for i, own in zip(samples, spans, strict=True)]
        if self._heat_maps:
            inputs = self._backbone.inputs.conform(self._outcome.samples.read(samples))
            maps = self._heat_maps(inputs, columns)
            return [self._exhibit(i, heat, []) for i, heat in zip(samples, maps, strict=True)]
        return [self.plain(sample) for sample in samples]

    def _exhibit(self, sample: int, heat: np.ndarray | None, spans: Sequence[Span]) -> Exhibit:
        photos = self._outcome.photos
        source = photos.names[sample] if photos else f"sample {self._outcome.indices[sample]}"
        if self._texts is not None:
            return Exhibit(source, pieces=_pieces(self._texts[sample], spans))
        if self._backbone.takes != "images":
            return Exhibit(source)
        photo = self._photo(sample)
        pictures = [photo] if heat is None else [photo, overlay(photo, heat)]
        return Exhibit(source, [photo_url(picture) for picture in pictures])

    def _photo(self, sample: int) -> Image.Image:
        """The file as it is, unless the task saw only a part of it."""
        photos = self._outcome.photos
        if photos and not changes_frame(first_resizer(self._backbone.graph)):
            image = Image.fromarray(photos.read(sample))
        else:
            image = Image.fromarray(self._pixels(sample)).convert("RGB")
        zoom = _SIDE / max(image.size)
        size = [max(round(side * zoom), 1) for side in image.size]
        return image.resize((size[0], size[1]), Image.Resampling.LANCZOS)

    def _pixels(self, sample: int) -> np.ndarray:
        inputs = self._backbone.inputs
        x = np.asarray(inputs.conform(self._outcome.samples.read(np.array([sample])))[0][0], "f4")
        x = np.moveaxis(x, 0, -1) if inputs.specs[0].channels_first else x
        if scale := scale_of(parts_of(self._task).config.input_range):
            x = x * scale.std + scale.mean
        if not scale or x.max() <= 1:  # The scale is not known, or not that of this data.
            x = (x - x.min()) * 255 / (np.ptp(x) or 1)
        pixels = x.round().clip(0, 255).astype("uint8")
        return pixels[..., :3] if pixels.shape[-1] > 1 else pixels[..., 0]


def overlay(photo: Image.Image, heat: np.ndarray) -> Image.Image:
    """The photo in grey, so that its own colours cannot pass for heat, under a colour scale."""
    heat = np.asarray(Image.fromarray(heat).resize(photo.size, Image.Resampling.BILINEAR))
    colours = matplotlib.colormaps["inferno"](heat**2, bytes=True)[..., :3]
    return Image.blend(photo.convert("L").convert("RGB"), Image.fromarray(colours), 0.6)


def _pieces(text: str, spans: Sequence[Span]) -> list[tuple[str, float]]:
    pieces, done = [], 0
    for start, end, weight in spans:
        if done <= start and end <= _LONGEST_TEXT:  # Several tokens can stand for one character.
            pieces += [(text[done:start], 0.0), (text[start:end], weight)]
            done = end
    return [*pieces, (text[done:_LONGEST_TEXT] + "…" * (len(text) > _LONGEST_TEXT), 0.0)]
