"""Task files and stores of toy models. Most changes come with a checksum to match."""

import json
import shutil
import zipfile
from collections.abc import Callable
from functools import partial
from io import StringIO
from pathlib import Path
from random import Random

import keras
import numpy as np
import safetensors.numpy

import keras_aen
from keras_aen.cli.catalogue import run_list
from keras_aen.files.store_folder import StoreFolder
from keras_aen.files.task_header import KEY, checksum, read_verified
from keras_aen.model import wrapped_of
from tests.fuzzing.changes import NUMBERS, changed_bytes, changed_json

_RELEASED = Path(__file__).parents[2] / "tests" / "files" / "v1"
_Y = np.arange(48) % 3
_X = np.random.default_rng(0).integers(0, 128, (48, 12, 12, 3)) + 99 * np.eye(3)[_Y, None, None]


def _toy() -> keras_aen.TaskSequence:
    """A version 1 task, a learned one, and two that were made by hand."""
    model = keras_aen.load(_RELEASED / "store")
    every_site = keras_aen.Recipe(gates=False)
    model.learn("learned", _X, _Y, epochs=1, recipe=every_site, seed=0, verbose=0)
    model.add_task("by hand", ["a", "b", "c"], keras_aen.Recipe.paper(), seed=0)
    head = keras.Sequential([keras.layers.Dense(4, "relu"), keras.layers.Dense(1)])
    own = model.add_task("own head", recipe=keras_aen.Recipe(max_sites=0), head=head)
    own.compile("adam", "mse", metrics=[keras.metrics.AUC()])
    for name in ("by hand", "own head"):
        model.prune(name, _X, _Y)
    return model


def _changed_task(source: Path, random: Random) -> bytes:
    if (roll := random.random()) < 0.1:
        return changed_bytes(source.read_bytes(), random)
    header, arrays = read_verified(source)
    if roll < 0.7:
        recipe = header["blueprint"]["recipe"]
        header["blueprint"]["recipe"] = recipe if roll < 0.2 else {}  # It has most of the names.
        header = changed_json(header, random)
    else:
        old = arrays.pop(key := random.choice(sorted(arrays)))
        with np.errstate(all="ignore"):
            scaled = (old * np.float64(random.choice(NUMBERS))).astype(old.dtype)
            cast = old.astype(random.choice(("bool", "int8", "uint64", "float16", "float64")))
        options = (
            scaled,
            scaled,
            cast,
            old.T,
            old[None],
            np.atleast_1d(old)[1:],
            np.zeros(0),
            None,
        )
        if (new := random.choice(options)) is not None:
            arrays[key] = np.array(new, order="C")
    if isinstance(header, dict):
        header["checksum"] = checksum(header, arrays)
    return safetensors.numpy.save(arrays, {KEY: json.dumps(header)})


def _check_routing(model: keras_aen.TaskSequence) -> None:
    assert np.isfinite(model.classify(_X[:4]).confidence).all(), "a confidence is not finite"


class TaskFiles:
    def __init__(self, originals: Path) -> None:
        model = _toy()
        self._files = [(model, next((_RELEASED / "store" / "tasks").iterdir()))]
        for name in model.tasks[1:]:
            model.save_task(name, originals / name)
            model.delete_task(name)
            self._files += [(model, originals / name)] * (1 + (name == "learned"))
        detector = keras.saving.load_model(_RELEASED / "detection" / "detector.keras")
        self._files.append(
            (keras_aen.wrap(detector.backbone), _RELEASED / "detection/task.safetensors")
        )

    def changed(self, random: Random, folder: Path) -> Callable[[], object]:
        model, source = random.choice(self._files)
        (path := folder / "task.safetensors").write_bytes(_changed_task(source, random))
        return partial(self._use, model, path, extends=source.name == "learned")

    def _use(self, model: keras_aen.TaskSequence, path: Path, extends: bool) -> None:
        model.load_task(path, "changed")
        try:
            model.predict(_X[:4], task="changed", verbose=0)
            model.summary()
            model.save_task("changed", path)
            if "stripes" in model:
                _check_routing(model)
            if extends:
                model.extend("changed", _X[:6], _Y[:6] + 1, verbose=0)
        finally:
            model.delete_task("changed")


class Stores:
    def __init__(self, originals: Path) -> None:
        model, self._store = _toy(), StoreFolder(originals / "store")
        manifest = {"fingerprint": wrapped_of(model).backbone.fingerprint()}
        for name in ("learned", "stripes"):
            self._store.add(name, partial(model.save_task, name), manifest, model.backbone.save)

    def changed(self, random: Random, folder: Path) -> Callable[[], object]:
        store = StoreFolder(shutil.copytree(self._store.path, folder / "store"))
        first, manifest = store.task_files()[0], store.path / "store.json"
        path = random.choice((first, manifest, store.backbone_path, store.backbone_path))
        if (roll := random.random()) < 0.1:
            path.unlink()
            link = partial(path.symlink_to, random.choice(("nowhere", path.name, ".")))
            random.choice((path.mkdir, path.touch, link, lambda: None))()
        elif path == first:
            path.write_bytes(_changed_task(path, random))
        elif roll < 0.25:
            path.write_bytes(changed_bytes(path.read_bytes(), random))
        elif path == manifest:
            path.write_text(json.dumps(changed_json(json.loads(path.read_text()), random)))
        else:
            self._change_backbone(path, random)
        return partial(self._use, store.path, must_open=path == first)

    def _change_backbone(self, path: Path, random: Random) -> None:
        with zipfile.ZipFile(path) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        name = random.choice(("config.json",) * 3 + ("metadata.json", "model.weights.h5"))
        if name.endswith(".json"):
            members[name] = json.dumps(changed_json(json.loads(members[name]), random)).encode()
        else:
            members[name] = changed_bytes(members[name], random)
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    def _use(self, folder: Path, must_open: bool) -> None:
        try:
            run_list(StringIO(), folder)
            model = keras_aen.load(folder)
            assert "stripes" in model, "the good task is gone"
            _check_routing(model)
        except (ValueError, OSError) as error:
            assert not must_open, f"one task file stopped the store: {error}"
            raise
