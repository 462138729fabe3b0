"""Predicting and scoring, which a `FasterRCNN` and a detection task do alike."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_aen.aliases import Data, Outputs, Verbosity
from keras_aen.backbones.devices.hardware import is_slow_on_one_sample
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.checks import check_count
from keras_aen.data.boxes.annotated import as_boxed
from keras_aen.data.boxes.boxed import BoxedImages
from keras_aen.data.boxes.in_memory import as_image
from keras_aen.data.feeds import labels, sources, streams
from keras_aen.data.feeds.order import check_in_order
from keras_aen.data.feeds.photos import PhotoFitter
from keras_aen.data.feeds.pixel_scale import Range, check_pixels
from keras_aen.data.feeds.samples import EMPTY
from keras_aen.data.labelled import LabelledImages
from keras_aen.detection import scoring
from keras_aen.detection.drawing import drawn
from keras_aen.detection.samples import indexed
from keras_aen.detection.scoring import Found

Read = Callable[[int], np.ndarray]  # From an image's index to its pixels.

DRAWN_SCORE = 0.5
_BATCH_SIZE = 8


class Detector:
    """Mixed into a Keras model that has `classes`, a `head` and the hooks below."""

    classes: Any
    head: Any

    def _frozen(self) -> Backbone:
        raise NotImplementedError

    def _fitter(self) -> PhotoFitter:
        raise NotImplementedError

    def _input_range(self) -> Range | None:
        """Of the pixels that it learned on, if it remembers."""
        return None

    def _to_score(self, data: BoxedImages) -> BoxedImages:
        """The images and labels that `evaluate` counts."""
        return data

    def _on_fitted(self, images: tf.Tensor) -> dict[str, tf.Tensor]:
        """The head's detections, for images of the fitter's size."""
        raise NotImplementedError

    def predict(
        self,
        x: Data,
        batch_size: int | None = None,
        verbose: Verbosity = "auto",
        steps: int | None = None,
        *,
        draw: bool | float = False,
    ) -> dict[str, list[np.ndarray]]:
        """`boxes`, `scores` and `labels`, each a list with an array an image, best first.

        Args:
            x: A batch or list of images of any sizes, their paths, or a data set.
            draw: Whether to add `images`, with the boxes that score 0.5 or more drawn on them.
                A number takes the place of 0.5.
        """
        names = np.array(self.classes)
        result: dict[str, list[np.ndarray]] = {"boxes": [], "scores": [], "labels": []}
        for image, found in self.detect_each(x, batch_size, verbose, steps):
            for key, value in found._replace(labels=names[found.labels])._asdict().items():
                result[key].append(value)
            if draw is not False:
                least = DRAWN_SCORE if draw is True else draw
                result.setdefault("images", []).append(drawn(image, found, self.classes, least))
        return result

    def evaluate(
        self,
        x: Data,
        y: Data = None,
        batch_size: int | None = None,
        verbose: Verbosity = "auto",
        *,
        return_dict: bool = False,
    ) -> Outputs:
        """COCO's `mAP` and `mAP50`, and `mAP50_voc07`, the 11-point figure. All are from 0 to 1."""
        scoring.pycocotools()
        data = self._to_score(as_boxed(x, y, "test"))
        labels.class_indices(np.array(data.classes), self.classes)
        truth = [indexed(objects, self.classes) for objects in data.objects]
        if all(objects.ignored.all() for objects in truth):
            raise ValueError("The data has no object to find, so it has no mAP. Check its labels.")
        found = [found for _, found in self.detect_each(data, batch_size, verbose, None)]
        scores = scoring.coco_scores(found, truth, max(100, *(len(o.boxes) for o in truth)))
        scores["mAP50_voc07"] = scoring.mean_precision(scoring.voc_verdicts(found, truth), 11)
        return scores if return_dict else list(scores.values())

    def _in_pixels(self, images: Data, run: Callable[[tf.Tensor], Any]) -> dict[str, tf.Tensor]:
        """Detections in a batch of any size. `run` takes the fitted images."""
        images = tf.cast(images, tf.float32)
        images = images[..., None] if images.shape.rank == 3 and images.shape[-1] != 3 else images
        if images.shape.rank != 4 or images.shape[-1] not in (1, 3):
            raise ValueError(
                "Expected a batch of grey or RGB images. For one image, add an axis with "
                f"`x[None]`. Received: shape={images.shape}"
            )
        rgb = images if images.shape[-1] == 3 else tf.concat([images] * 3, -1)
        found = run(self._fitter().fit_batch(rgb))
        size = tf.cast(tf.shape(images)[2:0:-1], tf.float32)
        return found | {"boxes": found["boxes"] * tf.tile(size, [2])}

    def detect_each(
        self, x: Data, size: int | None, verbose: Verbosity, steps: int | None
    ) -> Iterator[tuple[np.ndarray, Found]]:
        """Each image as it was given, with its detections. `size` is that of a batch."""
        check_count("batch_size", size)
        size = size or _BATCH_SIZE
        fitter = self._fitter()
        done = 0
        images, count = _images(x, self._frozen(), size, steps)
        progress = keras.utils.Progbar(count, verbose=1 if verbose == "auto" else verbose)
        while batch := list(itertools.islice(images, size)):
            if not done:
                check_pixels(batch[0][None], self._frozen(), {"": self._input_range()})
            fitted = [fitter(image) for image in batch]
            if done and len(batch) == 1 < size:
                fitted *= 2  # oneDNN on AVX2 is very slow with one image.
            found = self._on_fitted(np.stack(fitted))
            sizes = [image.shape[1::-1] for image in batch]
            yield from zip(batch, unpadded(found, sizes), strict=True)
            done += len(batch)
            progress.update(done, finalize=False)
        if not done:
            raise ValueError(EMPTY)
        progress.update(done, finalize=True)


def fitter_of(detector: Detector) -> PhotoFitter:
    return detector._fitter()


def detect_fitted(
    detector: Detector, fitted: Sequence[np.ndarray], sizes: Iterable[tuple[int, int]]
) -> list[Found]:
    """For a caller who keeps only what `fitter_of` made of each image, and its width and height."""
    batch = np.stack([*fitted] * (2 if len(fitted) == 1 and is_slow_on_one_sample() else 1))
    return unpadded(detector._on_fitted(batch), sizes)


def unpadded(found: dict[str, tf.Tensor], sizes: Iterable[Any]) -> list[Found]:
    """A batch of the head's detections, in the pixels of images of these widths and heights."""
    rows = zip(*(found[key].numpy() for key in (*Found._fields, "count")), sizes, strict=False)
    return [
        Found(boxes[:count] * np.tile(size, 2).astype("float32"), scores[:count], labels[:count])
        for boxes, scores, labels, count, size in rows
    ]


def _images(
    x: Data, backbone: Backbone, size: int, steps: int | None
) -> tuple[Iterator[np.ndarray], int | None]:
    """One at a time, as they are, and their number if it is known."""
    if streams.is_stream(x):
        check_in_order(x)
        elements = streams.input_elements(x, backbone, steps)
        batches = (np.asarray(element) for element in elements)
        return (as_image(i) for b in batches for i in (b if b.ndim > 3 else [b])), None
    read, count = image_reader(x)
    count = min(count, steps * size) if steps else count
    return (as_image(read(index)) for index in range(count)), count


def image_reader(x: Data) -> tuple[Read, int]:
    """For image files, a list or a batch of images, or one image. Also gives their number."""
    if streams.is_stream(x):
        raise ValueError("Expected images or their paths. Received: a stream")
    x = sources.open_photos(x)
    if isinstance(x, LabelledImages):
        return x.read, len(x)
    if not isinstance(x, list | tuple):
        x = np.asarray(x)
        x = x[None] if x.ndim == 2 or x.shape[2:] == (3,) else x
    return x.__getitem__, len(x)
