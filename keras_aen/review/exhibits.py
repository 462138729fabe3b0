"""Single samples as a page shows them: a small photo with its heat map, or a marked text."""

from collections.abc import Callable, Sequence

import matplotlib
import numpy as np
from PIL import Image

from keras_aen.backbones.graph.inputs import first_resizer
from keras_aen.data.feeds.pixel_scale import scale_of
from keras_aen.review.heat_maps import HeatMaps, changes_frame, tensors_with_places
from keras_aen.review.pages import MOST_LISTED, Card, Gallery, fitted, photo_url
from keras_aen.review.reviewed import Reviewed
from keras_aen.review.token_weights import Span, TokenWeights
from keras_aen.tasks.task import parts_of

_SIDE = 224
_LONGEST_TEXT = 600


class Exhibits:
    """A sample that is neither an image nor a text is shown by its place alone."""

    def __init__(self, data: Reviewed) -> None:
        self._data = data
        self._backbone = backbone = parts_of(data.task).backbone
        self._texts = data.samples.texts
        self._token_weights = None if self._texts is None else TokenWeights(data.task)
        has_places = backbone.takes == "images" and tensors_with_places(backbone)
        self._heat_maps = HeatMaps(data.task) if has_places else None

    def gallery(self, rows: np.ndarray, caption: Callable[[int], str], shown: int = 24) -> Gallery:
        """Only those that are `shown` have their photos."""
        cards = [self.plain(row, caption(row)) for row in rows[:shown]]
        listed = [self._listed(row, caption(row)) for row in rows[shown:MOST_LISTED]]
        return Gallery(cards, listed, len(rows[MOST_LISTED:]))

    def plain(self, row: int, caption: str) -> Card:
        card = self._listed(row, caption)
        if self._backbone.takes != "images":
            return card
        return card._replace(pictures=[photo_url(self._photo(row))])

    def explained(self, rows: np.ndarray, column: int, captions: Sequence[str]) -> list[Card]:
        """With what spoke for the class in `column`."""
        cards = []
        for row, caption in zip(rows, captions, strict=True):
            card = self.plain(row, caption)
            if self._token_weights and self._texts is not None:
                # One at a time, since a gradient of several long texts would take gigabytes.
                (spans,) = self._token_weights([self._texts[row]], np.array([column]))
                card = card._replace(pieces=_pieces(self._texts[row], spans))
            cards.append(card)
        if self._heat_maps:
            inputs = self._backbone.inputs.conform(self._data.samples.read(rows))
            for index, heat in enumerate(self._heat_maps(inputs, np.full(len(rows), column))):
                url = photo_url(overlay(self._photo(rows[index]), heat))
                cards[index] = cards[index]._replace(pictures=[*cards[index].pictures, url])
        return cards

    def legend(self) -> list[str]:
        """How to read the cards that are `explained`."""
        if self._heat_maps:
            return [
                "Beside each photo, the heat map is bright where the task found the wrong label. "
                "It is a hint, not a proof. If it is on the background time after time, add "
                "photos with other backgrounds."
            ]
        if self._token_weights:
            return ["Orange words spoke for the class that the task chose, and blue ones against."]
        return []

    def _listed(self, row: int, caption: str) -> Card:
        pieces = [] if self._texts is None else _pieces(self._texts[row], [])
        return Card(caption, self._data.place(row), pieces=pieces)

    def _photo(self, row: int) -> Image.Image:
        """The file as it is, unless the task saw only a part of it."""
        photos = self._data.photos
        if photos and not changes_frame(first_resizer(self._backbone.graph)):
            return fitted(Image.fromarray(photos.read(self._data.photo_rows[row])), _SIDE)
        return fitted(Image.fromarray(self._pixels(row)).convert("RGB"), _SIDE)

    def _pixels(self, row: int) -> np.ndarray:
        inputs = self._backbone.inputs
        x = np.asarray(inputs.conform(self._data.samples.read(np.array([row])))[0][0], "float32")
        x = np.moveaxis(x, 0, -1) if inputs.specs[0].channels_first else x
        if scale := scale_of(parts_of(self._data.task).config.input_range):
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
    pieces = []
    done = 0
    for start, end, weight in spans:
        if done <= start and end <= _LONGEST_TEXT:  # Several tokens can stand for one character.
            pieces += [(text[done:start], 0.0), (text[start:end], weight)]
            done = end
    rest = text[done:] if len(text) <= _LONGEST_TEXT else f"{text[done:_LONGEST_TEXT]}…"
    return [*pieces, (rest, 0.0)]
