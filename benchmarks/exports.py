"""How closely each export follows keras-aen on the grocery photos, and what careless use costs."""

import tempfile
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
import onnxruntime
import tensorflow as tf
from absl import app, flags
from ai_edge_litert.interpreter import Interpreter
from PIL import Image, ImageOps

import keras_aen
from benchmarks.results import Results, Row

DATA = flags.DEFINE_string("data", None, "The folder of the grocery photos.", required=True)
SIZE = 112

Run = Callable[[np.ndarray], Sequence[np.ndarray]]  # Gives probabilities and familiarity.


def runner(path: Path, format: str) -> Run:
    if format == "onnx":
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(path, options)
        return lambda x: session.run(None, {"images": x})
    if format == "litert":
        call = Interpreter(str(path), num_threads=1).get_signature_runner()
        return lambda x: both(call(images=x))
    served = tf.saved_model.load(path)  # It owns the weights, so it must outlive this call.
    return lambda x: both(served.signatures["serving_default"](images=x))


def both(found: dict[str, np.ndarray]) -> list[np.ndarray]:
    return [found["probabilities"], found["familiarity"]]


def by_pillow(photo: Image.Image) -> Image.Image:
    return photo.resize((SIZE, SIZE), Image.BICUBIC)


def by_tensorflow(photo: Image.Image) -> np.ndarray:
    """Its default: bilinear, with no antialiasing."""
    return tf.image.resize(np.asarray(photo), (SIZE, SIZE)).numpy()


class Trial:
    def __init__(self, data: Path, folder: Path) -> None:
        self.folder, self.files = folder, sorted((data / "test").glob("*/*"))
        self.model = keras_aen.wrap(keras_aen.backbones.resnet18(SIZE))
        task = self.model.learn("t", data / "train", epochs=0, seed=0, verbose=0)
        self.truth = np.array([task.classes.index(file.parent.name) for file in self.files])
        self.probabilities = self.model.predict(self.files, task="t", verbose=0)
        self.familiarity = self.model.classify(self.files).familiarity

    def exported(self, format: str, int8: bool = False) -> Path:
        if not (path := self.folder / f"{format}_{int8}").exists():
            self.model.export(path, format, task="t", int8=int8, known=True)
        return path

    def own(self) -> Row:
        return {"Accuracy": 100 * float(np.mean(self.probabilities.argmax(1) == self.truth))}

    def export(self, format: str, int8: bool = False, resize: Callable | None = None) -> Row:
        return self.compared(self.exported(format, int8), format, resize)

    def converters_int8(self) -> Row:
        source = str(self.exported("saved_model"))
        converter = tf.lite.TFLiteConverter.from_saved_model(source, ["serving_default"])
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
        (path := self.folder / "converter.tflite").write_bytes(converter.convert())
        return self.compared(path, "litert", None)

    def compared(self, path: Path, format: str, resize: Callable | None) -> Row:
        run, rows = runner(path, format), []
        for file in self.files:
            photo = ImageOps.exif_transpose(Image.open(file)).convert("RGB")
            rows.append(run(np.asarray(resize(photo) if resize else photo, "float32")[None]))
        probabilities, familiarity = map(np.concatenate, zip(*rows, strict=True))
        labels = probabilities.argmax(1)
        files = [file for file in (path, *path.rglob("*")) if file.is_file()]
        return {
            "Accuracy": 100 * float(np.mean(labels == self.truth)),
            "Labels changed, %": 100 * float(np.mean(labels != self.probabilities.argmax(1))),
            "Largest change of a probability": largest(probabilities - self.probabilities),
            "Largest change of familiarity": largest(familiarity - self.familiarity),
            "MB": sum(file.stat().st_size for file in files) / 1e6,
        }


def largest(differences: np.ndarray) -> float:
    return float(np.abs(differences).max())


def main(_: Sequence[str]) -> None:
    rows = {
        "`predict`": Trial.own,
        "SavedModel": partial(Trial.export, format="saved_model"),
        "ONNX": partial(Trial.export, format="onnx"),
        "LiteRT": partial(Trial.export, format="litert"),
        "LiteRT, `int8=True`": partial(Trial.export, format="litert", int8=True),
        "LiteRT, the converter's own int8": Trial.converters_int8,
        "ONNX, after Pillow's bicubic": partial(Trial.export, format="onnx", resize=by_pillow),
        "ONNX, after `tf.image.resize`": partial(Trial.export, format="onnx", resize=by_tensorflow),
    }
    results = Results("exports", backbone="resnet18", image_size=SIZE, epochs=0)
    with tempfile.TemporaryDirectory() as folder:
        trial = cache(lambda: Trial(Path(DATA.value), Path(folder)))
        for name, measure in rows.items():
            results.measure(name, lambda measure=measure: measure(trial()))


if __name__ == "__main__":
    app.run(main)
