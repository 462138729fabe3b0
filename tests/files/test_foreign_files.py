"""Files that someone changed, with a checksum to match."""

import json
import shutil
import zipfile
from pathlib import Path

import keras
import numpy as np
import pytest
from keras import layers
from safetensors import safe_open
from safetensors.numpy import save_file

import keras_aen
from keras_aen.cli.main import main
from keras_aen.files.store_folder import StoreFolder
from keras_aen.files.task_header import KEY, checksum, read_verified
from tests.toys import HEAD_ALONE, colours, convnet

X = colours(4)[0]
V1_TASK = Path(__file__).parent / "v1/store/tasks/00001-stripes.safetensors"


@pytest.fixture(scope="module")
def original(learned, tmp_path_factory):
    folder = tmp_path_factory.mktemp("store")
    manifest = {"fingerprint": learned._wrapped.backbone.fingerprint()}
    for name in learned.tasks:
        write = lambda path, name=name: learned.save_task(name, path)  # noqa: E731
        StoreFolder(folder).add(name, write, manifest, learned.backbone.save)
    return folder


@pytest.fixture
def store(original, tmp_path):
    return StoreFolder(shutil.copytree(original, tmp_path / "store"))


def rewritten(source, target, *changes):
    """A change is a path of keys, and a value or a function of the old one."""
    arrays = read_verified(source)[1]
    with safe_open(source, "numpy") as file:  # As it is stored, in its own format version.
        header = json.loads(file.metadata()[KEY])
    del header["checksum"]
    for *keys, last, new in changes:
        owner = header | {"arrays": arrays} if keys else header
        for key in keys:
            owner = owner[key]
        owner[last] = new(owner[last]) if callable(new) else new
    header["checksum"] = checksum(header, arrays)
    save_file(arrays, target, {KEY: json.dumps(header)})
    return target


def layer(kind, **config):
    return {"module": "keras.layers", "class_name": kind, "config": config, "registered_name": None}


def function(module, name):
    return {"module": module, "class_name": "function", "config": name, "registered_name": name}


SITE = ("blueprint", "sites", 0)
HEAD = ("blueprint", "head")
REFUSED = [
    (("blueprint", "axes", 3), "a solver for its quadratic term"),
    (("name", ["z"]), "Expected `str`"),
    (("blueprint", "fingerprint", None), "Expected `str`"),
    (("blueprint", "classes", ["a", 1]), "all text"),
    (("blueprint", "classes", ["a", "a"]), "each class once"),
    (("blueprint", "classes", list(range(50_000))), "more weights than it holds"),
    (("blueprint", "shapes", [[48, 48, 3]]), "fit the input"),
    (("blueprint", "seed", "0"), "not valid.*seed"),
    ((*SITE, "tensor", 999), "sites of this backbone"),
    ((*SITE, "adapter", "width", 10**6), "more weights than it holds"),
    ((*SITE, "adapter", "kernel_size", 10**5), "more weights than it holds"),
    ((*HEAD, layer("Dense", units=10**10)), "more weights than it holds"),
    ((*HEAD, layer("RepeatVector", n=10**9)), "tensor of more than"),
    ((*HEAD, layer("Lambda", function=function("keras.config", "set_epsilon"))), "may not use"),
    ((*HEAD, layer("Lambda", function=function("keras.utils", "save_img"))), "may not use"),
    ((*HEAD, layer("Lambda", function=function("keras.ops", "fori_loop"))), "may not use"),
    ((*HEAD, layer("Lambda", function=layer("get_file") | {"module": "keras.utils"})), "may not"),
    ((*HEAD, layer("Lambda", function=function("math", "sqrt"))), "not registered"),
    ((*HEAD, keras.saving.serialize_keras_object(layers.Lambda(lambda x: x))), "lambda"),
    ((*HEAD, layer("StringLookup", vocabulary="words.txt")), "may not use"),
    ((*HEAD, layer("TFSMLayer", filepath="served")), "may not use"),
    (("compile", "loss", function("keras.utils", "get_file")), "may not use"),
    (
        ("compile", "metrics", [layer("MeanIoU", num_classes=10**6) | {"module": "keras.metrics"}]),
        "metrics of at most",
    ),
    (("arrays", "head/0", lambda a: a * np.nan), "NaN"),
    (("arrays", "head/1", lambda a: a[:1]), "should be"),
    (("arrays", "routing/centre", lambda a: a[1:]), "right shape"),
    (("arrays", "routing/centre", lambda a: a + 1e30), "possible values"),
    (("arrays", "routing/counts", lambda a: a * 0), "possible values"),
    (("arrays", "routing/counts", lambda a: -a), "possible values"),
]


@pytest.mark.filterwarnings("ignore:The object being serialized")
def test_a_task_file_is_checked_before_it_is_used(tmp_path):
    model = keras_aen.wrap(keras.saving.load_model(V1_TASK.parents[1] / "backbone.keras"))
    variance = next(key for key in read_verified(V1_TASK)[1] if "variance" in key)
    for change, message in (*REFUSED, (("arrays", variance, lambda a: -1 - a), "finite outputs")):
        with pytest.raises(ValueError, match=message):
            model.load_task(rewritten(V1_TASK, tmp_path / "task", change))
    assert (model.tasks, keras.config.epsilon()) == ([], 1e-7)
    change = ("blueprint", "record", "confusion", [[0, 99, 1]])
    task = model.load_task(rewritten(V1_TASK, tmp_path / "task", change))
    assert task._parts.config.record.confusion is None


def test_the_summaries_and_the_solver_are_checked_too(model, store, tmp_path):
    source, solver = next(store.path.glob("tasks/*stripes*")), ("blueprint", "solver")
    for change, message in (
        ((*solver, "depths", [[999, 1]]), "depths of this backbone"),
        (("blueprint", "depths", lambda depths: depths * 2), "its solver's depths"),
        ((*solver, "weight_unit", 0), "not valid.*weight_unit"),
        (("blueprint", "seed", -1), "not valid.*seed"),
        (("blueprint", "kind", "tags"), "right shape"),
        ((*solver, "class_weights", "even"), "not valid.*class_weights"),
        ((*solver, "class_weights", [1.0]), "weight for each class"),
        (("arrays", "routing/measure_rows", lambda a: a[:, :1].copy()), "right shape"),
        (("arrays", "routing/score_tables", lambda a: a[:, 1:].copy()), "right shape"),
        (("arrays", "routing/ledger_columns", lambda a: a + 1), "its own classes"),
        (
            ("arrays", "routing/ledger_digests", lambda a: a.astype("int64")),
            "digest for each sample",
        ),
        (("arrays", "routing/group_counts", lambda a: a * [0, 1]), "possible values"),
        (("arrays", "routing/early_mean", lambda a: a[1:]), "right shape"),
        (("arrays", "routing/head_spread", lambda a: a - 1), "possible values"),
        (("arrays", "routing/late_rows", lambda a: np.tile(a, (500, 1))), "right shape"),
        (("arrays", "routing/late_ranks", lambda a: a + 1), "each of its rows"),
        (("arrays", "routing/names", lambda a: a[1:]), "names of its sources"),
        (("blueprint", "renamed", {"old": "nowhere"}), "former names"),
    ):
        with pytest.raises(ValueError, match=message):
            model.load_task(rewritten(source, tmp_path / "task", change))
    longer = [
        ("arrays", f"routing/late_{x}", lambda a: np.repeat(a, 500, 0))
        for x in ("factor", "row_unit")
    ]
    old = keras_aen.wrap(keras.saving.load_model(V1_TASK.parents[1] / "backbone.keras"))
    with pytest.raises(ValueError, match="of rank"):
        old.load_task(
            rewritten(V1_TASK.parents[3] / "v3/task.safetensors", tmp_path / "task", *longer)
        )


def test_a_detector_must_read_maps(tmp_path):
    folder = V1_TASK.parents[2] / "detection"
    model = keras_aen.wrap(keras.saving.load_model(folder / "detector.keras").backbone)
    change = ("blueprint", "pool", True)
    with pytest.raises(ValueError, match="maps for its detector"):
        model.load_task(rewritten(folder / "task.safetensors", tmp_path / "task", change))


@keras.saving.register_keras_serializable("tests")
class Doubling(layers.Layer):
    def call(self, x):
        return 2 * x


def test_a_head_of_keras_parts_and_registered_classes_travels(model, tmp_path):
    parts = [layers.Dense(3, "gelu", kernel_regularizer="l2"), Doubling()]
    head = keras.Sequential([*parts, layers.Lambda(keras.ops.square)])
    task = model.add_task("t", recipe=HEAD_ALONE, head=head)
    task.compile("adam", keras.losses.huber, metrics=[keras.metrics.R2Score()])
    model.prune("t", X)
    model.save_task("t", tmp_path / "t")
    model.save(tmp_path / "m.keras")
    for loaded in (model.load_task(tmp_path / "t", "u"), keras_aen.load(tmp_path / "m.keras")["t"]):
        np.testing.assert_array_equal(loaded(X), task(X))


def test_one_bad_file_never_stops_a_store(learned, store, capsys):
    good, tasks = store.find("stripes"), store.path / "tasks"
    content = good.read_bytes()
    (tasks / "0-flipped.safetensors").write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    (tasks / "folder.safetensors").mkdir()
    (tasks / "link.safetensors").symlink_to("nowhere")
    for name, change in {
        "other": ("blueprint", "fingerprint", "0" * 64),
        "list": ("name", ["z"]),
        "nan": ("arrays", "head/0", lambda a: a * np.nan),
        "wide": (*SITE, "adapter", "width", 6000),
    }.items():
        rewritten(good, tasks / f"{name}.safetensors", ("name", name), change)
    with pytest.warns(UserWarning, match="Skipped") as caught:
        loaded = keras_aen.load(store.path)
    assert (loaded.tasks, len(caught)) == (learned.tasks, 7)
    for name in learned.tasks:
        answers = (vars(model.classify(X, task=name)) for model in (loaded, learned))
        np.testing.assert_equal(*answers)
    with pytest.raises(ValueError, match="No task can be picked"):
        loaded.classify(X)
    assert main(["delete", str(store.path), "nan"]) == main(["list", str(store.path)]) == 0
    assert store.find("stripes") == good
    with pytest.raises(ValueError, match="another backbone"):
        keras_aen.Store(store.path).model_with("other")


@pytest.mark.parametrize("name", ["store.json", "backbone.keras", "tasks", "history", ".lock"])
def test_a_store_is_not_written_through_a_link(tmp_path, name):
    (tmp_path / "store").mkdir()
    (mine := tmp_path / "mine").write_text("mine")
    (tmp_path / "store" / name).symlink_to(mine)
    with pytest.raises(FileExistsError, match="symbolic link"):
        StoreFolder(tmp_path / "store").add("t", Path.touch, {"fingerprint": ""}, Path.touch)
    assert mine.read_text() == "mine"


def test_files_of_other_kinds_are_not_overwritten(learned, store, tmp_path):
    save_file({"weights": np.ones(2)}, tmp_path / "model.safetensors")
    (tmp_path / "shop").mkdir()
    for name in ("tasks.keras", "shop/store.json"):
        (tmp_path / name).write_text('{"mine": 1}')
    for name in ("model.safetensors", "tasks.keras"):
        with pytest.raises(FileExistsError, match="left alone"):
            learned.save_task("stripes", tmp_path / name)
    with pytest.raises(FileExistsError, match="not a store"):
        StoreFolder(tmp_path / "shop").check_usable()
    assert main(["report", str(store.path), str(tmp_path / "tasks.keras")]) == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"filters": 16', '"filters": 100000000', "more weights than it holds"),
        ('"activation": "linear"', '"activation": "tanh"', "not the backbone"),
        (str(1 / 255), "9" * 400, "Cannot use .*backbone.keras"),
        ("12, 12, 3]", "99999, 99999, 3]", "at most"),
        ('"linear"', json.dumps(function("keras.utils", "save_img")), "may not use"),
        ('"linear"', "[" * 200 + "]" * 200, "nested"),
    ],
    ids=lambda value: value[:20],
)
def test_a_backbone_is_checked_before_it_is_built(original, store, old, new, message):
    with (
        zipfile.ZipFile(original / "backbone.keras") as source,
        zipfile.ZipFile(store.backbone_path, "w") as target,
    ):
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old.encode(), new.encode()))
    with pytest.raises(ValueError, match=message):
        keras_aen.load(store.path)


def test_a_backbone_may_call_a_keras_applications_preprocessing(tmp_path):
    front = layers.Lambda(keras.applications.mobilenet_v2.preprocess_input)
    model = keras_aen.wrap(keras.Sequential([keras.Input((12, 12, 3)), front, convnet()]))
    model.save(tmp_path / "m.keras")
    np.testing.assert_array_equal(
        keras_aen.load(tmp_path / "m.keras").backbone(X * 1.0), model.backbone(X * 1.0)
    )
