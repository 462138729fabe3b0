"""Faster R-CNN as an ordinary Keras model."""

import random
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_aen.adapters.step import replica_mean
from keras_aen.aliases import Config, Data, Label, Outputs, Tensor, Verbosity
from keras_aen.backbones.devices.distribution import MultiWorkerFit
from keras_aen.backbones.graph.backbone import Backbone, HeadedModel
from keras_aen.backbones.stored import built_model
from keras_aen.checks import check_count
from keras_aen.data.boxes.annotated import as_boxed
from keras_aen.data.feeds import labels
from keras_aen.data.feeds.photos import PhotoFitter
from keras_aen.detection import samples as box_samples
from keras_aen.detection import scoring
from keras_aen.detection.detector import Detector
from keras_aen.detection.head import DetectionHead
from keras_aen.detection.samples import BoxSamples, Size
from keras_aen.versions import check_version

FORMAT_VERSION = 1
_SIZE_UNTIL_FITTED = (320, 320)
_BATCH_SIZE = 4


@keras.saving.register_keras_serializable("keras_aen")
class FasterRCNN(Detector, HeadedModel, MultiWorkerFit):
    """A two-stage detector with a feature pyramid. It brings its own loss.

    Batches are small, so the backbone's batch norms keep their statistics. Called on a batch, it
    returns padded `boxes`, `scores` and `labels`, and their `count`.

    Args:
        backbone: A convolutional model that takes channels-last images with values from 0 to 255.
        classes: Their labels, or their number. The background is not one of them.
        image_size: Side, or `(height, width)`, at which it sees images. With `None`, the first
            `fit` chooses it from the sizes of the boxes. A backbone's own size overrules it.
        width: Channels of the pyramid. The default suits a CPU, and 256 a large data set.
        proposals: Boxes that the second stage judges, an image.
        seed: For the initial weights.

    Example:

    >>> cells = keras_aen.data.detection("bccd")
    >>> detector = FasterRCNN(keras_aen.backbones.resnet18(image_size=None), cells.classes)
    >>> detector.compile(optimizer=keras.optimizers.Adam(3e-4))
    >>> detector.fit(cells, epochs=10)
    """

    def __init__(
        self,
        backbone: keras.Model,
        classes: int | Sequence[Label],
        image_size: int | Size | None = None,
        width: int = 64,
        proposals: int = 128,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        MultiWorkerFit.__init__(self, **(kwargs | {"autocast": False, "dtype": "float32"}))
        size = (image_size, image_size) if isinstance(image_size, int) else image_size
        height, breadth = size or _SIZE_UNTIL_FITTED
        counts = {"image_size": min(height, breadth), "width": width, "proposals": proposals}
        for name, value in counts.items():
            check_count(name, value)
        self._classes = tuple(labels.checked_classes(classes, fewest=1))
        self._body = body = Backbone(backbone)
        self.supports_jit = False
        self.backbone = backbone
        self.head = DetectionHead.on(body, len(self._classes), width, proposals, seed)
        self.head.share(None)
        self.head.build([(None, *body.layouts[tensor].shape) for tensor in self.head.taps])
        self._photos = box_samples.fitter_for(body, (height, breadth))
        self._is_sized = size is not None
        self.built = True

    @property
    def classes(self) -> list[Label]:  # type: ignore[override]
        return list(self._classes)

    @property
    def image_size(self) -> Size | None:
        return (self._photos.size[0], self._photos.size[1]) if self._is_sized else None

    def call(self, inputs: Outputs, training: bool | None = None) -> dict[str, Outputs]:
        if training:
            return self._on_fitted(self._photos.fit_batch(inputs), training=True)
        return self._in_pixels(inputs, self._on_fitted)

    def compute_loss(
        self,
        x: Data = None,
        y: Data = None,
        y_pred: Outputs = None,
        sample_weight: Data = None,
        training: bool = True,
    ) -> Tensor:
        return replica_mean(self.head.loss_of(y_pred, y) + sum(self.losses), sample_weight)

    def fit(
        self,
        x: Data,
        y: Data = None,
        batch_size: int | None = None,
        epochs: int = 1,
        verbose: Verbosity = "auto",
        callbacks: Sequence[keras.callbacks.Callback] | None = None,
        *,
        validation_data: Data = None,
        sample_weight: Data = None,
        initial_epoch: int = 0,
        flip: bool = True,
        jitter: bool = True,
    ) -> keras.callbacks.History:
        """Keras's `fit`, for the forms of data that `learn` takes for detection.

        Args:
            validation_data: Adds the scores of `evaluate` to the logs, as `val_mAP` and so on.
            flip: Whether to mirror images. Turn it off for digits, letters and arrows.
            jitter: Whether to shift and zoom them.
        """
        check_count("batch_size", batch_size)
        if not self.trainable:
            raise RuntimeError(
                "This detector is frozen, as `wrap` leaves it, since its tasks rely on its "
                "weights. Train a copy that you load from a file."
            )
        data = as_boxed(x, y, "train")
        listeners = list(callbacks or ())
        labels.class_indices(np.array(data.classes), self.classes)
        if validation_data is not None:
            listeners.insert(0, _Validation(as_boxed(validation_data, None, "validation"), self))
        if not self._is_sized:
            self._photos = box_samples.fitter_for(self._body, box_samples.choose_size(data, None))
            self._is_sized = True
        train = BoxSamples(data, self._body, self._photos.size, self.classes, sample_weight)
        batches = _Batches(train, batch_size or _BATCH_SIZE, flip, jitter)
        self.train_function = None  # The targets' shape may differ from the last fit's.
        options = {"callbacks": listeners, "initial_epoch": initial_epoch, "shuffle": False}
        return MultiWorkerFit.fit(self, batches, epochs=epochs, verbose=verbose, **options)

    def train_step(self, data: Data) -> Config:
        return self.reducible_logs(MultiWorkerFit.train_step(self, data))

    def get_config(self) -> Config:
        return {
            "format_version": FORMAT_VERSION,
            "name": self.name,
            "trainable": self.trainable,
            "backbone": keras.saving.serialize_keras_object(self.backbone),
            "classes": self.classes,
            "image_size": self.image_size and list(self.image_size),
            "width": self.head.width,
            "proposals": self.head.proposals,
        }

    @classmethod
    def from_config(cls, config: Config, custom_objects: Any = None) -> "FasterRCNN":
        config = dict(config)
        check_version(config.pop("format_version"), FORMAT_VERSION)
        is_frozen = not config.pop("trainable")
        detector = cls(**(config | {"backbone": built_model(config["backbone"], custom_objects)}))
        if is_frozen:
            detector.trainable = False
        return detector

    def build_from_config(self, config: Any) -> None:
        """It is built from the start."""

    def _frozen(self) -> Backbone:
        return self._body

    def _fitter(self) -> PhotoFitter:
        return self._photos

    def _on_fitted(self, images: tf.Tensor, training: bool = False) -> dict[str, Outputs]:
        graph = self._body.graph
        known = graph.feed(self._body.inputs.conform([images]))
        return self.head(graph.run(known, self.head.taps), training=training)


class _Batches(keras.utils.PyDataset):
    """All of one size, in a new order each epoch."""

    def __init__(self, train: BoxSamples, size: int, flip: bool, jitter: bool) -> None:
        super().__init__()
        self._train = train
        self._size = size
        self._changes = (flip, jitter)
        # Python's generator is the one that `keras.utils.set_random_seed` seeds.
        self._seed = random.randrange(2**31)
        self._epoch = -1
        self.on_epoch_end()

    def __len__(self) -> int:
        return -(-len(self._train.data) // self._size)

    def __getitem__(self, index: int) -> Any:
        batch = self._train.samples.take(self._order[index])
        targets = self._train.targets(batch.labels)
        chance = np.random.default_rng((self._seed, self._epoch, index, 1))
        images, targets = box_samples.augmented(batch.inputs[0], targets, *self._changes, chance)
        return images, targets, batch.weights

    def on_epoch_end(self) -> None:
        self._epoch += 1
        order = np.random.default_rng((self._seed, self._epoch)).permutation(len(self._train.data))
        self._order = np.resize(order, (len(self), self._size))


class _Validation(keras.callbacks.Callback):
    def __init__(self, data: Data, detector: FasterRCNN) -> None:
        super().__init__()
        scoring.pycocotools()  # These two fail now, rather than after an epoch.
        labels.class_indices(np.array(data.classes), detector.classes)
        self._data = data

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        scores = self.model.evaluate(self._data, verbose=0, return_dict=True)
        logs.update({f"val_{name}": value for name, value in scores.items()})
