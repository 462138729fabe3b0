import importlib
import json
import re
import subprocess
import sys

import numpy as np
import pytest
from absl import flags

from benchmarks import tables
from tests.toys import own_flags

# The docs give these in a sentence.
QUOTED = {"timm_parity", "torchvision_parity"}
WITHOUT_PYTORCH = [
    file.stem
    for file in sorted(tables.RESULTS.parent.glob("*.py"))
    if "\nimport torch\n" not in file.read_text("utf-8")
]


def test_the_docs_show_the_stored_tables():
    assert tables.filled("<!-- speed -->\nstale\n<!-- end -->").count("PEFT LoRA") == 1
    for page in tables.DOCS.glob("*.md"):
        text = page.read_text("utf-8")
        assert tables.filled(text) == text, f"Run `python -m benchmarks.tables` for {page.name}."


def test_every_result_is_in_the_docs():
    manual = "\n".join(page.read_text("utf-8") for page in tables.DOCS.glob("*.md"))
    stored = {file.stem for file in tables.RESULTS.glob("*.json")}
    assert stored - QUOTED == set(tables.PLACE.findall(manual))


def test_every_stored_row_names_its_commit():
    for file in tables.RESULTS.glob("*.json"):
        stored = json.loads(file.read_text("utf-8"))
        for name in stored["rows"]:
            assert re.fullmatch("[0-9a-f]{7,}", stored["commits"][name]), (file.name, name)


@pytest.mark.parametrize("name", WITHOUT_PYTORCH)
@own_flags()
def test_a_benchmark_finds_what_it_imports(name):
    importlib.import_module(f"benchmarks.{name}")


@own_flags()
def test_arrays_go_to_the_peers_python_and_back():
    from benchmarks import pytorch

    flags.FLAGS(["benchmark", f"--torch_python={sys.executable}"])
    code = "import sys, numpy as np; _, f, n = sys.argv; np.savez(f, y=np.load(f)['x'] * int(n))"
    assert pytorch.exchange(code, 3, x=np.arange(3))["y"].tolist() == [0, 3, 6]


@own_flags()
def test_a_resumed_run_keeps_the_commit_of_each_row(tmp_path, monkeypatch):
    from benchmarks import results

    def git(*arguments):
        line = ["git", "-c", "user.name=a", "-c", "user.email=a@example.com", *arguments]
        return subprocess.check_output(line, cwd=tmp_path, text=True).strip()

    def measure(name):
        results.Results("table").measure(name, lambda: {"Accuracy": 1.0})

    flags.FLAGS(["benchmark", f"--out={tmp_path}", "--resume"])
    monkeypatch.setattr(results, "CHECKOUT", tmp_path)
    git("init", "--quiet")
    git("commit", "--allow-empty", "--no-gpg-sign", "--message=First")
    commit = git("rev-parse", "--short", "HEAD")
    measure("clean")
    (tmp_path / "keras_aen").mkdir()
    (tmp_path / "keras_aen/new.py").touch()
    measure("clean")
    measure("changed")
    stored = json.loads((tmp_path / "table.json").read_text())
    assert stored["commits"] == {"clean": commit, "changed": f"{commit}-dirty"}
