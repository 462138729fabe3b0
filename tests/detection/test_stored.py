import json
from functools import partial

import keras_aen
from keras_aen.cli.main import main
from keras_aen.files.store_folder import StoreFolder
from keras_aen.tasks.task import parts_of
from tests.detection.shapes import scenes, write_voc


def test_the_commands_change_a_detector(shapes_model, tmp_path, capsys, monkeypatch):
    def run(line, code=0):
        assert main(line.split()) == code
        return capsys.readouterr()[code]

    monkeypatch.chdir(tmp_path)
    write_voc(tmp_path / "more", *scenes(4, seed=9))
    folder = StoreFolder("store")
    manifest = {"fingerprint": parts_of(shapes_model["shapes"]).config.fingerprint}
    write = partial(shapes_model.save_task, "shapes")
    folder.add("shapes", write, manifest, shapes_model.backbone.save)

    assert run("extend store shapes more --epochs 0 --source acme").startswith("Extended")
    run("edit store shapes --rename red=ruby")
    assert run("list store").split()[-1] == "boxes"
    assert len(folder.spare_files()) == 2
    assert run("forget store shapes more/JPEGImages").startswith("Took samples out")
    assert len(folder.spare_files()) == 1
    task = keras_aen.load("store")["shapes"]
    assert (sorted(task.classes), list(task.sources)) == (["blue", "ruby"], ["first"])

    records = json.loads(run("predict store more/JPEGImages --min_score 1 --format json"))
    assert [(record["label"], record["x1"]) for record in records] == [(None, None)] * 4
    assert "Leave --known out" in run("predict store more/JPEGImages --known", code=1)
