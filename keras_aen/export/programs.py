"""Tasks as plain TensorFlow functions: batch norm folded, closed sites and fixed gates gone."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import keras
import tensorflow as tf

from keras_aen.adapters.network import cut_values
from keras_aen.aliases import Config, Outputs, Shape
from keras_aen.backbones.graph.inputs import first_resizer
from keras_aen.data.feeds.photos import PhotoFitter
from keras_aen.data.feeds.pixel_scale import PixelScale, scale_of
from keras_aen.export.decoding import decode
from keras_aen.export.portable import Traced, widened
from keras_aen.heads.novelty import LEAST_KNOWN
from keras_aen.tasks.inference.classification import (
    can_classify,
    routable,
    route_in_graph,
    router_of,
)
from keras_aen.tasks.task import Task, parts_of
from keras_aen.tasks.thresholds import accepted

Program = Callable[..., Any]

EXTRA_OUTPUTS = ("familiarity", "accepted")  # They follow a task's own, in this order.
BACKBONE_SCOPE = "keras_aen_backbone"  # In the names of its operations, and of the adapters'.


class Programs:
    """All functions share one folded copy of the backbone."""

    def __init__(self, tasks: Mapping[str, Task], known: bool = False) -> None:
        self.tasks = tasks
        self.known = known
        parts = [parts_of(task) for task in tasks.values()]
        self.backbone = backbone = parts[0].backbone
        sites = {tensor for part in parts for tensor in (*part.structures, *part.head_inputs)}
        self._graph = backbone.folded(sites)
        self.specs = [
            tf.TensorSpec((None, *spec.shape), spec.dtype, spec.name)
            for spec in backbone.inputs.specs
        ]

    def specs_of(self, name: str) -> list[tf.TensorSpec]:
        if self._takes_any_size(name):
            return [tf.TensorSpec((None, None, None, 3), tf.float32, self.specs[0].name)]
        return self.specs

    def sample_shapes(self, name: str) -> dict[str, Shape]:
        """By input: the size that the backbone resizes or cuts to, or else that of the samples."""
        backbone, shapes = self.backbone, parts_of(self.tasks[name]).config.shapes
        if (image := backbone.inputs.image) and not image.channels_first:
            shapes = ((*self._fitter(name).size, shapes[0][-1]),)
        elif tokenizer := backbone.tokenizer:
            shapes = tuple((spec.shape[1] or tokenizer.max_tokens,) for spec in self.specs)
        return {spec.name: shape for spec, shape in zip(self.specs, shapes, strict=True)}

    def scale(self, name: str) -> PixelScale | None:
        return scale_of(parts_of(self.tasks[name]).config.input_range)

    def image_settings(self, name: str) -> Config:
        """How a caller makes the task's input from a photo, as docs/exports.md describes."""
        height, width = map(int, self._fitter(name).size)
        is_open = self.specs[0].shape[1:3].as_list() == [None, None]
        resizes = is_open and first_resizer(self.backbone.graph) is not None
        resizes |= self._takes_any_size(name)
        mean, std = self.scale(name) or (None, None)
        return {"height": height, "width": width, "resizes": resizes, "mean": mean, "std": std}

    def classes(self) -> dict[str, tf.Tensor]:
        pairs = [(name, str(label)) for name, task in self.tasks.items() for label in task.classes]
        columns = {"task": [name for name, _ in pairs], "label": [label for _, label in pairs]}
        return {key: tf.constant(column, tf.string) for key, column in columns.items()}

    def labels(self, names: tf.Tensor) -> dict[str, tf.Tensor]:
        """A row of classes for each name, padded with empty text. REST needs an input and rows."""
        matches = names[:, None] == tf.constant(list(self.tasks))
        message = f"There is no such task. The tasks are {list(self.tasks)}."
        check = tf.debugging.Assert(tf.reduce_all(tf.reduce_any(matches, 1)), [message])
        rows = [[str(label) for label in task.classes] for task in self.tasks.values()]
        table = tf.ragged.constant(rows, tf.string, ragged_rank=1)
        with tf.control_dependencies([check]):
            chosen = tf.argmax(tf.cast(matches, tf.int32), 1)
        return {"labels": tf.gather(table, chosen).to_tensor()}

    def predict(self, name: str) -> Program:
        """The task's outputs, as it structures them."""
        return lambda *inputs: self._run(self.tasks[name], inputs, ())[0]

    def named(self, name: str) -> Program:
        """The same as a flat dict, with `EXTRA_OUTPUTS` if they are wanted and it has them."""
        task = self.tasks[name]
        router = router_of({name: task}) if self.known and can_classify(task) else None

        def named(*inputs: tf.Tensor) -> dict[str, tf.Tensor]:
            outputs, descriptors = self._run(task, inputs, router.reads if router else ())
            found = _by_name(outputs, task)
            if router:
                found["familiarity"] = self._if_any_text(router.familiarity(0, descriptors), inputs)
            if router and task.thresholds:
                confidence = parts_of(task).kind.confidence(outputs, keras.ops)
                found["accepted"] = accepted(task.thresholds, confidence, found["familiarity"])
            return found

        return named

    def classify(self) -> Program | None:
        tasks = routable(self.tasks)
        if not tasks:
            return None
        router = router_of(tasks)
        labels = [str(label) for task in tasks.values() for label in task.classes]
        sizes = [len(task.classes) for task in tasks.values()]
        thresholds = [task.thresholds for task in tasks.values()]

        def classify(*inputs: tf.Tensor) -> dict[str, tf.Tensor]:
            chosen, column, confidence, familiarity = route_in_graph(
                self._graph, router, list(tasks.values()), inputs
            )
            familiarity = self._if_any_text(familiarity, inputs)
            first = tf.gather(tf.cumsum(sizes, exclusive=True), chosen)
            found = {
                "task": tf.gather(list(tasks), chosen),
                "label": tf.gather(labels, first + column),
                "confidence": confidence,
                "known": familiarity >= LEAST_KNOWN,
            }
            if self.known:
                verdicts = [accepted(own, confidence, familiarity) for own in thresholds]
                found["familiarity"] = familiarity
                found["accepted"] = tf.gather(tf.stack(verdicts, 1), chosen, batch_dims=1)
            return found

        return classify

    def from_bytes(self, program: Program, name: str, scale: PixelScale) -> Program:
        """`program` for a batch of encoded images, read at the size of the task `name`."""
        fitter = self._fitter(name)
        (spec,) = self.specs_of(name)

        def on_pixels(images: tf.Tensor) -> dict[str, tf.Tensor]:
            return program(tf.cast((images - scale.mean) / scale.std, spec.dtype))

        def fitted(data: tf.Tensor) -> tf.Tensor:
            return fitter.fit(decode(data))

        def together(encoded: tf.Tensor) -> dict[str, tf.Tensor]:
            return on_pixels(tf.map_fn(fitted, encoded, fn_output_signature=tf.float32))

        def each_at_its_size(encoded: tf.Tensor) -> dict[str, tf.Tensor]:
            run = traced(on_pixels, [spec]).get_concrete_function()
            types = {key: y.dtype for key, y in run.structured_outputs.items()}
            found = tf.map_fn(
                lambda data: run(decode(data)[None]), encoded, fn_output_signature=types
            )
            return {key: y[:, 0] for key, y in found.items()}

        return each_at_its_size if self._takes_any_size(name) else together

    def _if_any_text(self, familiarity: tf.Tensor, inputs: Sequence[tf.Tensor]) -> tf.Tensor:
        """An empty text has only the special tokens, and is never known."""
        if not (tokenizer := self.backbone.tokenizer):
            return familiarity
        tokens = tf.reduce_sum(tf.cast(inputs[1], tf.float32), axis=1)
        return familiarity * tf.cast(tokens > sum(map(len, tokenizer.special_ids)), tf.float32)

    def _run(
        self, task: Task, inputs: Sequence[tf.Tensor], frozen: Sequence[int]
    ) -> tuple[Outputs, list[tf.Tensor]]:
        """Its outputs, without the 16-bit types that TensorFlow Serving lacks, and `frozen`."""
        if parts_of(task).kind.runs_alone:
            return keras.tree.map_structure(widened, task.detect_with(self._graph, inputs[0])), []
        network = replace(parts_of(task).network(), graph=self._graph)
        with tf.name_scope(BACKBONE_SCOPE):
            cut, values = cut_values(self._graph, inputs, [network.cut, frozen])
            features, _ = network.features(cut)
        outputs = keras.tree.map_structure(widened, network.head(features, training=False))
        return outputs, [values[tensor] for tensor in frozen]

    def _takes_any_size(self, name: str) -> bool:
        return parts_of(self.tasks[name]).kind.runs_alone

    def _fitter(self, name: str) -> PhotoFitter:
        return PhotoFitter(self.backbone, parts_of(self.tasks[name]).config.shapes[0], list)


def place_of(output: str) -> int:
    """Sorts outputs by name so that the first is the same with and without `known`."""
    return EXTRA_OUTPUTS.index(output) if output in EXTRA_OUTPUTS else -1


def traced(program: Program, specs: list[tf.TensorSpec]) -> Traced:
    return tf.function(lambda *inputs: program(*inputs), specs, autograph=False)


def holder(functions: Mapping[str, Traced]) -> tuple[tf.Module, dict[str, Any]]:
    """A module that owns exactly the variables that `functions` read, and their signatures."""
    signatures = {key: function.get_concrete_function() for key, function in functions.items()}
    module = tf.Module()
    module.weights = list({id(v): v for s in signatures.values() for v in s.variables}.values())
    return module, signatures


def _by_name(outputs: Outputs, task: Task) -> dict[str, tf.Tensor]:
    if isinstance(outputs, dict):  # A signature's outputs cannot be nested.
        paths = keras.tree.flatten_with_path(outputs)
        return {"_".join(map(str, path)): tensor for path, tensor in paths}
    flat = keras.tree.flatten(outputs)
    if name := parts_of(task).kind.output_name:
        return {name: flat[0]}
    return {f"output_{index}": tensor for index, tensor in enumerate(flat)}
