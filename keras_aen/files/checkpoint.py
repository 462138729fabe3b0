"""The state of an unfinished `learn`, in one file that is replaced at once."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import keras
import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from keras_aen.adapters.recipe import Recipe
from keras_aen.aliases import Config, FilePath
from keras_aen.atomic import replacing
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.files import migrate
from keras_aen.fingerprints import same_backbone


class Checkpoint:
    """Only the chief touches the disk. With no folder, nothing is kept.

    Attributes:
        progress: What the stored run had reached, or `None`.
    """

    def __init__(self, folder: FilePath | None, task: str, cluster: Cluster) -> None:
        self._cluster = cluster
        self._path: Path | None = None
        self._arrays: dict[str, np.ndarray] = {}
        self.progress: Config | None = None
        self.enabled = folder is not None
        if folder is None:
            return
        self._path = Path(folder) / f"{hashlib.sha256(task.encode()).hexdigest()[:16]}.checkpoint"
        data = b""
        if cluster.is_chief:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            data = self._path.read_bytes() if self._path.exists() else b""
        if data := cluster.gather_bytes(data)[0]:
            try:
                self._arrays = safetensors.numpy.load(data)
                stored = json.loads(self._arrays.pop("progress").tobytes())
            except (SafetensorError, KeyError, ValueError) as error:
                raise ValueError(
                    f"The checkpoint '{self._path}' is damaged. Delete it to start again."
                ) from error
            self.progress = migrate.checkpoint(stored, self._arrays["0"].ndim)

    @property
    def run(self) -> Config:
        """The description of the stored run, which is empty if there is none."""
        return self.progress["run"] if self.progress else {}

    def resumed(self, recipe: Recipe) -> Recipe:
        """A run from an earlier release goes on with the defaults that it began with."""
        inherited = self.run.get("inherited", {})
        names = [name for name, now in inherited.items() if now in (None, getattr(recipe, name))]
        return replace(recipe, **{name: self.run["recipe"][name] for name in names})

    def restore(self, variables: Sequence[keras.Variable], run: Config) -> None:
        """`run` describes the run, and must be the same as the stored one."""
        if self.progress is None:
            return
        stored = self.run
        run = json.loads(json.dumps(run))
        # A later release may have added settings, of which the stored run knows nothing.
        run["recipe"] = {key: run["recipe"][key] for key in stored["recipe"]}
        if same_backbone(run["backbone"], stored["backbone"]):
            run["backbone"] = stored["backbone"]
        if changed := [key for key, value in stored.items() if run.get(key, value) != value]:
            raise ValueError(
                f"The checkpoint '{self._path}' is from a run that differs in {changed}. Repeat "
                "that run's arguments, use another `checkpoint_dir`, or delete the file."
            )
        for index, variable in enumerate(variables):
            variable.assign(self._arrays[str(index)])
        self._arrays = {}

    def save(self, variables: Sequence[keras.Variable], progress: Config) -> None:
        if self._path is None:
            return
        # Every worker reads, since reading a metric is a collective operation.
        arrays = {str(index): np.array(v.numpy(), order="C") for index, v in enumerate(variables)}
        if self._cluster.is_chief:
            text = json.dumps({"format_version": migrate.FORMAT_VERSION, **progress})
            arrays["progress"] = np.frombuffer(text.encode(), "uint8")
            with replacing(self._path) as scratch:
                scratch.write_bytes(safetensors.numpy.save(arrays))

    def discard(self) -> None:
        if self._path and self._cluster.is_chief:
            self._path.unlink(missing_ok=True)
