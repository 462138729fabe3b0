"""Rule 6 in docs/architecture.md. test_gpu_path.py fails if the private parts change."""

import ast
import re
import sys
from pathlib import Path

import pytest
import tensorflow as tf

import keras_aen
from keras_aen.backbones.devices import internals, xla
from tests.toys import run_python

PACKAGE = Path(keras_aen.__file__).parent
PRIVATE_MODULE = r"\b(tensorflow\.(python|core|compiler|lite\.python)|keras\.src|__internal__)\b"
OF_NAMED_TUPLES = {"_asdict", "_fields", "_make", "_replace"}


def defined(nodes):
    stored = [n for n in nodes if isinstance(getattr(n, "ctx", None), ast.Store)]
    names = {getattr(node, "attr", None) or getattr(node, "id", None) for node in stored}
    return names | {
        node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)
    }


def private_names(source, own):
    """Private modules of the libraries, and private attributes other than `own`."""
    used = {n.attr for n in ast.walk(ast.parse(source)) if isinstance(n, ast.Attribute)}
    used |= set(re.findall(r'(?:get|has|set)attr\([^"\n]*"(\w+)"', source))
    foreign = {name for name in used - own - OF_NAMED_TUPLES if re.match(r"_[^_]", name)}
    return foreign | {found[0] for found in re.findall(PRIVATE_MODULE, source)}


def test_private_api_is_used_only_where_the_rule_allows():
    sources = {
        p.relative_to(PACKAGE).as_posix(): p.read_text("utf-8") for p in PACKAGE.rglob("*.py")
    }
    own = defined([node for source in sources.values() for node in ast.walk(ast.parse(source))])
    assert private_names("import keras.src\nx._call_flat()", own) == {"keras.src", "_call_flat"}
    users = {name for name, source in sources.items() if private_names(source, own)}
    elsewhere = {user for user in users if not user.startswith("backbones/devices/")}
    assert elsewhere == {"data/feeds/class_names.py", "data/feeds/order.py"}


def test_without_tf_lite_only_its_export_fails(tmp_path):
    code = """
import sys, keras, pytest, tensorflow as tf
sys.modules.update({name: None for name in sys.modules if name.startswith("tensorflow.lite")})
del tf.lite
import keras_aen
model = keras_aen.wrap(keras.Sequential([keras.Input((3,)), keras.layers.Dense(4, "relu")]))
task = model.add_task("t", 2, keras_aen.Recipe(max_sites=0))
task._parts = task._parts.finish()
model.export(sys.argv[1] + "/served")
with pytest.raises(ImportError, match="needs `tf.lite`"):
    model.export(sys.argv[1] + "/m.tflite", "litert")
"""
    run_python(code, tmp_path)


def test_a_private_part_that_is_gone_costs_no_more_than_its_feature(monkeypatch):
    for name in ("framework.config", "eager.context"):
        monkeypatch.setitem(sys.modules, f"tensorflow.python.{name}", None)
    assert not internals.is_deterministic()
    assert xla.TracedStep(lambda x: x + 1, tf.distribute.get_strategy(), False)(tf.ones(())) == 2

    monkeypatch.setitem(sys.modules, "ai_edge_litert.schema_py_generated", None)
    assert internals.litert_schema().ModelT
    monkeypatch.setitem(sys.modules, "tensorflow.lite.python.schema_py_generated", None)
    with pytest.raises(ImportError, match="needs an extra"):
        internals.litert_schema()
