"""Every kind of task, by the name that its config gives."""

from keras_aen.aliases import Data
from keras_aen.checks import check_choice
from keras_aen.data.boxes.annotated import has_boxes
from keras_aen.tasks.kinds.base import Kind
from keras_aen.tasks.kinds.boxes import Boxes
from keras_aen.tasks.kinds.custom import Custom
from keras_aen.tasks.kinds.label import OneLabel
from keras_aen.tasks.kinds.number import Number
from keras_aen.tasks.kinds.tags import Tags

KINDS: dict[str, Kind] = {
    kind.name: kind for kind in (OneLabel(), Tags(), Number(), Boxes(), Custom())
}


def kind_to_learn(name: str | None, x: Data, y: Data) -> Kind:
    """With no `name`, boxes show at once. `OneLabel` hands over to `Tags` once it sees several."""
    check_choice("kind", name, (None, "label", "tags", "number", "boxes"))
    if name is None and not has_boxes(x, y):
        return OneLabel(or_else=Tags())
    return KINDS[name or "boxes"]
