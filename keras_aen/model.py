"""`wrap` and the model that it returns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import keras
import numpy as np

from keras_aen.adapters.recipe import Recipe
from keras_aen.adapters.training.objective import FitArguments
from keras_aen.aliases import Config, Data, FilePath, Label, Outputs, Verbosity
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.backbones.graph.sites import SiteSelector
from keras_aen.checks import check_count
from keras_aen.data.feeds import sources
from keras_aen.data.opening import takes_data
from keras_aen.export import export
from keras_aen.files import model_file, task_file
from keras_aen.review.summary import print_summary
from keras_aen.tasks.account import held_conclusions
from keras_aen.tasks.inference import inference
from keras_aen.tasks.inference.classification import Classification, classify
from keras_aen.tasks.inference.registry import Registry
from keras_aen.tasks.inference.runner import Runner
from keras_aen.tasks.inference.suggesting import Group, suggest
from keras_aen.tasks.kinds.base import Kind
from keras_aen.tasks.kinds.every import kind_to_learn
from keras_aen.tasks.learning import by_hand
from keras_aen.tasks.learning.edit import edit
from keras_aen.tasks.learning.run import Run, check_source, chief_verbosity
from keras_aen.tasks.learning.versions import Change
from keras_aen.tasks.task import Task, check_backbone, fingerprint_of, outdate_thresholds, parts_of
from keras_aen.tasks.wrapped import WrappedBackbone

if TYPE_CHECKING:
    from keras_aen.review.result import Review


def wrap(backbone: keras.Model, sites: SiteSelector = None) -> "TaskSequence":
    """Make a model that learns one task after another on `backbone`, which is frozen and shared.

    Args:
        backbone: A pretrained model, with or without its classifier, or a trained `FasterRCNN`.
        sites: Where adapters may go: layer names, a pattern, or a predicate on layers. The default
            is after every block.

    Example:

    >>> model = keras_aen.wrap(keras_aen.backbones.resnet18(image_size=112))
    >>> task = model.learn("pets", images, labels)
    """
    model = TaskSequence(backbone, sites)
    model._wrapped.backbone.check_texts_are_independent()  # A stored model must open all the same.
    return model


@keras.saving.register_keras_serializable("keras_aen")
class TaskSequence(keras.Model):
    """One frozen backbone and its tasks. Make it with `wrap`; docs/api.md describes every call."""

    def __init__(self, backbone: keras.Model, sites: SiteSelector = None, **kwargs: Any) -> None:
        super().__init__(autocast=False, **kwargs)
        shared = Backbone(backbone)
        self._wrapped = WrappedBackbone(shared, shared.find_sites(sites), self.distribute_strategy)
        self._registry, self._runner = Registry(), Runner(shared)
        backbone.trainable = False
        if shared.top:  # Its optimizer would triple the size of every file.
            backbone.optimizer, backbone.compiled = None, False
        self.backbone = backbone
        self.built = True

    @property
    def tasks(self) -> list[str]:
        return list(self._registry.tasks)

    @property
    def sites(self) -> list[str]:
        """Names of the places where an adapter can go, in order."""
        return list(self._wrapped.sites.values())

    @property
    def layers(self) -> list[keras.Layer]:
        return [self.backbone, *self._registry.tasks.values()]

    @property
    def weights(self) -> list[keras.Variable]:
        return list({id(w): w for layer in self.layers for w in layer.weights}.values())

    @property
    def variables(self) -> list[keras.Variable]:
        return list({id(v): v for layer in self.layers for v in layer.variables}.values())

    def __getitem__(self, name: str) -> Task:
        return self._registry.get(name)

    def __contains__(self, name: object) -> bool:
        return name in self._registry.tasks

    __iter__ = None  # `__getitem__` takes names, so Python must not try it with numbers.

    @takes_data
    def learn(
        self,
        name: str,
        x: Data,
        y: Data = None,
        *,
        kind: str | None = None,
        source: str | None = None,
        epochs: int | None = None,
        time_limit: float | None = None,
        batch_size: int | None = None,
        validation_data: Data = None,
        validation_split: float | None = None,
        sample_weight: Data = None,
        class_weight: Mapping[Label, float] | Sequence[float] | str | None = None,
        steps_per_epoch: int | None = None,
        validation_steps: int | None = None,
        callbacks: Sequence[keras.callbacks.Callback] | None = None,
        verbose: Verbosity = "auto",
        seed: int | None = None,
        recipe: Recipe | None = None,
        max_params: int | None = None,
        checkpoint_dir: FilePath | None = None,
        on_first: Callable[[Task], object] | None = None,
    ) -> Task:
        """Add a task, train it and prune it. If this fails, nothing is added.

        Args:
            name: Any text that no other task has.
            x: Arrays, a `tf.data.Dataset`, a `PyDataset`, a generator, a DataFrame, a list
                of files, or a path to class folders, a table or boxes. Boxes make a detection
                task. The other data arguments are those of `keras.Model.fit`.
            kind: `"number"` to predict one. Otherwise the data shows whether the task gives a
                `"label"`, `"tags"` or `"boxes"`.
            source: A name for these samples, by which `forget` can take them out again.
            epochs: With 0, only the head is solved, in one pass with no gradient step.
            time_limit: Seconds. Training is shortened to fit, but the first pass never is.
            seed: With it, the task comes out the same whatever was learned before.
            recipe: The settings of the method.
            max_params: Hard budget on the task's `added_params`.
            checkpoint_dir: Where to keep the run's state. The same call goes on from it.
            on_first: For `Store`. Gets the task of the first pass, if adapters are then tried.
        """
        self._registry.check_new(name)
        check_backbone(self._registry.tasks.values())
        arguments = FitArguments(
            x=x,
            y=y,
            epochs=epochs,
            batch_size=batch_size,
            validation_data=validation_data,
            validation_split=validation_split,
            sample_weight=sample_weight,
            class_weight=class_weight,
            steps_per_epoch=steps_per_epoch,
            validation_steps=validation_steps,
        )
        run = Run.of(
            self._wrapped,
            name,
            recipe=recipe,
            seed=seed,
            max_params=max_params,
            callbacks=callbacks,
            verbose=verbose,
            checkpoint_dir=checkpoint_dir,
            time_limit=time_limit,
            on_first=on_first,
            source=source,
        )
        return self._registry.add(name, kind_to_learn(kind, x, y).learn(run, arguments))

    @takes_data
    def extend(
        self,
        task: str,
        x: Data,
        y: Data = None,
        *,
        name: str | None = None,
        source: str | None = None,
        epochs: int | None = None,
        batch_size: int | None = None,
        validation_data: Data = None,
        sample_weight: Data = None,
        class_weight: Mapping[Label, float] | Sequence[float] | str | None = None,
        steps_per_epoch: int | None = None,
        validation_steps: int | None = None,
        verbose: Verbosity = "auto",
    ) -> Task:
        """Teach a task new classes, or more samples of its own, with none of its earlier data.

        It returns a new version, with the same adapters and a head that is solved again. The
        earlier `Task` does not change, and if this fails, nothing does.

        Args:
            task: The name of the task to extend.
            x: As for `learn`, and so are the other data arguments. One class is enough.
            epochs: For a detector, which may train to find a new class. With 0 it never does.
            name: Makes the new version a copy beside the task, which goes on answering.

        Example:

        >>> model.learn("shelf", "photos", epochs=0)
        >>> model.extend("shelf", "more_photos")
        """
        arguments = FitArguments(
            x=x,
            y=y,
            epochs=epochs,
            batch_size=batch_size,
            validation_data=validation_data,
            sample_weight=sample_weight,
            class_weight=class_weight,
            steps_per_epoch=steps_per_epoch,
            validation_steps=validation_steps,
        )
        check_source(source)
        return self._changed(
            task, name, verbose, lambda kind, change: kind.extend(change, arguments, source)
        )

    def edit(
        self,
        task: str,
        rename: Mapping[Label, Label] | None = None,
        remove: Iterable[Label] | Label | None = None,
        *,
        name: str | None = None,
    ) -> Task:
        """Rename, merge or remove classes, with no data. Like `extend`, it makes a new version.

        Args:
            rename: New labels by old ones. Classes that end with the same label are merged.
            remove: The classes to take out.
            name: Makes the new version a copy beside the task, which goes on answering.

        Example:

        >>> model.edit("shelf", rename={"banan": "banana"}, remove=["kiwi"])
        """
        return self._changed(task, name, 0, lambda _, change: edit(change, rename, remove))

    @takes_data
    def forget(
        self,
        task: str,
        x: Data = None,
        y: Data = None,
        *,
        source: str | None = None,
        keep_adapters: bool = False,
        name: str | None = None,
        batch_size: int | None = None,
        steps_per_epoch: int | None = None,
        verbose: Verbosity = "auto",
    ) -> Task:
        """Take samples out of a task again. It returns a new version, as `extend` does.

        Args:
            x: As for `extend`, but labels are optional. It is an error if the task holds none.
            source: In place of `x`: all the samples that were learned under this name.
            keep_adapters: Whether to go ahead although adapters were trained on the samples.
            name: Makes the new version a copy beside the task, which goes on answering.
        """
        if (x is None) == (source is None):
            raise ValueError("Pass either the samples to forget, or a `source`, but not both.")
        check_source(source)
        given = None
        if x is not None:
            given = FitArguments(x=x, y=y, batch_size=batch_size, steps_per_epoch=steps_per_epoch)
        return self._changed(
            task,
            name,
            verbose,
            lambda kind, change: kind.forget(change, given, source, keep_adapters),
        )

    @takes_data
    def calibrate(
        self,
        task: str,
        x: Data,
        y: Data = None,
        *,
        precision: float = 0.95,
        name: str | None = None,
        batch_size: int | None = None,
        steps: int | None = None,
        verbose: Verbosity = "auto",
    ) -> Task:
        """Store the thresholds past which answers are right this often, in a new version.

        `classify(x).accepted` follows them. If none give `precision`, nothing changes.

        Args:
            x: Labelled samples of real traffic. Labels that the task lacks count as strangers.
            name: Makes the new version a copy beside the task, which goes on answering.
        """
        from keras_aen.review.review import Named, Request, calibrated  # It imports scikit-learn.

        def make(_: Kind, change: Change) -> Task:
            request = Request(self._runner, Named(task, change.task), x, y, None, batch_size, steps)
            return calibrated(change, request, precision)

        return self._changed(task, name, verbose, make)

    def add_task(
        self,
        name: str,
        classes: int | Sequence[Label] | None = None,
        recipe: Recipe | None = None,
        *,
        head: keras.Layer | None = None,
        pool: bool = True,
        seed: int | None = None,
    ) -> Task:
        """Add a task to compile, fit and then `prune` by hand.

        Args:
            classes: Their number, or their labels in the order of the output's columns.
            head: A layer of your own in place of the softmax, as for regression.
            pool: Whether `head` gets pooled features rather than the backbone's last maps.
        """
        self._registry.check_new(name)
        if any(head is task.head for task in self._registry.tasks.values()):
            raise ValueError("Another task has this `head`, and tasks share none. Make a new one.")
        task = by_hand.new_task(self._wrapped, name, classes, recipe, head, pool, seed)
        return self._registry.add(name, task)

    @takes_data
    def prune(self, name: str, x: Data, y: Data = None, *, steps: int | None = None) -> Task:
        """Remove the adapters that are never on for this validation data, and freeze the task."""
        several = len(self._wrapped.backbone.inputs.specs) > 1
        is_pair = isinstance(x, tuple) and (not several or isinstance(x[0], tuple | list | dict))
        data = sources.as_arguments(x) if is_pair and y is None else (x, y, None)
        check_backbone(self._registry.tasks.values())
        by_hand.prune(self._wrapped, self[name], data, steps)
        return self[name]

    def delete_task(self, name: str) -> None:
        self._registry.remove(name)

    def call(self, inputs: Outputs, training: bool | None = None) -> dict[str, Outputs]:
        return inference.call(self._registry.tasks, inputs)

    @takes_data
    def predict(
        self,
        x: Data,
        batch_size: int | None = None,
        verbose: Verbosity = "auto",
        steps: int | None = None,
        *,
        task: str | None = None,
        draw: bool | float = False,
    ) -> Outputs:
        """One task's outputs, or with no `task` a dict of all. `x` may be images' paths.

        A detection task gives `boxes`, `scores` and `labels`, and with `draw` also `images`.
        """
        tasks = self._registry.some() if task is None else {task: self[task]}
        request = inference.Request(x, batch_size, verbose, steps)
        found = inference.predict(self._runner, tasks, request, draw)
        return found if task is None else found[task]

    @takes_data
    def classify(
        self,
        x: Data,
        batch_size: int | None = None,
        verbose: Verbosity = 0,
        steps: int | None = None,
        *,
        task: str | None = None,
        top: int | None = 1,
    ) -> Classification:
        """Pick the task and the label of each sample, and say whether it is known.

        Args:
            task: The one to ask. The default is every task that gives one class a sample.
            top: How many of the best classes to give in `labels` and `confidences`.
        """
        check_count("top", top)
        tasks, router = self._registry.router(task)
        request = inference.Request(x, batch_size, verbose, steps)
        return classify(self._runner, router, tasks, request, top or 1)

    @takes_data
    def embed(
        self,
        x: Data,
        batch_size: int | None = None,
        verbose: Verbosity = 0,
        steps: int | None = None,
    ) -> np.ndarray:
        """The frozen backbone's pooled output for each sample, as a unit vector."""
        return inference.embed(self._runner, inference.Request(x, batch_size, verbose, steps))

    @takes_data
    def suggest(
        self,
        task: str,
        x: Data,
        count: int = 20,
        *,
        batch_size: int | None = None,
        verbose: Verbosity = 0,
        steps: int | None = None,
    ) -> list[Group]:
        """Up to `count` groups of unlabelled inputs that are worth a label, the best first."""
        request = inference.Request(x, batch_size, verbose, steps)
        return suggest(self._runner, self[task], request, count)

    @takes_data
    def evaluate(
        self, x: Data, y: Data = None, *, task: str | None = None, **options: Any
    ) -> Outputs:
        """`keras.Model.evaluate` of one task: loss and accuracy, mAP, or what you compiled."""
        asked = self._registry.get(task)
        return parts_of(asked).kind.evaluate(asked, x, y, options)

    @takes_data
    def explain(
        self, x: Data, *, task: str | None = None, batch_size: int | None = None
    ) -> Outputs:
        """What spoke for each sample's label: a heat map an image, or a weight a token."""
        from keras_aen.review.explain import explain

        return explain(self._registry.named_or_only(task), x, batch_size)

    @takes_data
    def review(
        self,
        task: str,
        x: Data,
        y: Data = None,
        *,
        against: str | None = None,
        batch_size: int | None = None,
        steps: int | None = None,
    ) -> "Review":
        """How a task does on labelled data: its errors, what it refuses, and labels to doubt.

        Args:
            x: As for `evaluate`, but labels that the task lacks count as strangers.
            against: The name of another version of the task, to see what changed.
        """
        from keras_aen.review.review import Named, Request, review  # It imports scikit-learn.

        reviewed = Named(task, self[task])
        other = None if against is None else Named(against, self[against])
        return review(Request(self._runner, reviewed, x, y, other, batch_size, steps))

    def fit(self, *args: Any, **kwargs: Any) -> None:
        raise RuntimeError(
            "A TaskSequence learns one task at a time. Call `model.learn(name, x, y)`, or "
            "`task = model.add_task(name, classes)` and then `task.compile` and `task.fit`."
        )

    def set_weights(self, weights: object) -> None:
        raise RuntimeError("Tasks do not change. Use `load_task` or `keras.saving.load_model`.")

    def load_weights(self, *args: Any, **kwargs: Any) -> None:
        self.set_weights(None)

    def summary(self, line_length: int | None = None, print_fn: Any = None, **_: Any) -> None:
        """Print a row for each task."""
        print_summary(self._wrapped, self._registry.tasks, line_length, print_fn)

    def save(self, filepath: FilePath, overwrite: bool = True, **kwargs: Any) -> None:
        """Write the backbone and all tasks to a `.keras` file."""
        with self._wrapped.backbone.pinned.restored(fingerprint_of(self._registry.tasks.values())):
            model_file.save(self, filepath, overwrite, kwargs)

    def export(
        self,
        filepath: FilePath,
        format: str | None = None,
        *,
        task: str | None = None,
        int8: bool = False,
        known: bool = False,
        verbose: bool | None = None,
    ) -> None:
        """Write a model that runs without keras-aen.

        Args:
            format: `"saved_model"`, `"litert"` or `"onnx"`. The default follows the path's ending.
            task: The one to export. A SavedModel may hold all, which is the default.
            int8: Whether to quantise a LiteRT model's weights.
            known: Whether to add the output `familiarity`, as `classify` gives it.
        """
        if task is None and self._registry.refusal:
            raise ValueError(self._registry.refusal)
        tasks = self._registry.some() if task is None else {task: self[task]}
        export(self._wrapped, tasks, filepath, format, task is not None, int8, known)

    def save_task(self, name: str, filepath: FilePath) -> None:
        """Write one finished task, without the backbone, as a safetensors file."""
        task_file.save(self[name], name, filepath)

    def load_task(self, filepath: FilePath, name: str | None = None) -> Task:
        """Add a task from a file, under its stored name unless `name` is given."""
        check_backbone(self._registry.tasks.values())
        name, task = task_file.load(filepath, self._wrapped, name, self._registry.check_new)
        return self._registry.add(name, task)

    def _changed(
        self, task: str, name: str | None, verbose: Verbosity, make: Callable[[Kind, Change], Task]
    ) -> Task:
        registry = self._registry
        with registry.changing, held_conclusions():
            earlier = self[task]
            check_backbone([earlier])
            name = task if name is None else name
            is_copy = name != task
            if is_copy:
                registry.check_new(name)
            shown = chief_verbosity(verbose, self._wrapped.cluster)
            change = Change(self._wrapped, earlier, name, is_copy, shown)
            changed = make(change.parts.kind, change)
            outdate_thresholds(changed, earlier, name)
            if is_copy:
                return registry.add(name, changed)
            return registry.replace(name, earlier, changed)

    def get_config(self) -> Config:
        check_backbone(self._registry.tasks.values())
        return {"name": self.name} | model_file.describe(self._wrapped, self._registry.tasks)

    @classmethod
    def from_config(cls, config: Config, custom_objects: Config | None = None) -> "TaskSequence":
        with keras.saving.custom_object_scope(custom_objects or {}):
            backbone, sites = model_file.read_backbone(config)
            model = cls(backbone, list(sites.values()), name=config["name"])
            model._wrapped = replace(model._wrapped, sites=sites)
            for name, task in model_file.read_tasks(config, model._wrapped.backbone):
                model._registry.add(name, task)
        return model


def tasks_of(model: TaskSequence) -> dict[str, Task]:
    """At least one, by name. This and `wrapped_of` are for the library's own modules."""
    return model._registry.some()


def wrapped_of(model: TaskSequence) -> WrappedBackbone:
    return model._wrapped


def keep_scores(model: TaskSequence, task: str, review: "Review") -> Task:
    """Replaces the task by a version that has the review's scores, if it has any to keep."""
    from keras_aen.review.review import rescored

    return model._changed(task, None, 0, lambda _, change: rescored(change, review))


def sibling_of(
    model: TaskSequence, tasks: Mapping[str, Task], refusal: str | None = None
) -> TaskSequence:
    """Another model with these tasks, which shares the backbone and all that is traced on it.

    Args:
        refusal: The error for any call that would pick among the tasks.
    """
    sibling = TaskSequence.__new__(TaskSequence)
    keras.Model.__init__(sibling, autocast=False)
    sibling._wrapped, sibling._runner, sibling._registry = model._wrapped, model._runner, Registry()
    sibling.backbone, sibling.built = model.backbone, True
    sibling._registry.refusal = refusal
    for name, task in tasks.items():
        sibling._registry.add(name, task)
    return sibling
