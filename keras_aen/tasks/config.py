"""What a task is made of, apart from its weights. It is stored as JSON in every kind of file."""

import json
from dataclasses import dataclass, field
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from keras_aen.adapters.recipe import Recipe
from keras_aen.adapters.sites import SiteConfig
from keras_aen.aliases import Config, Label
from keras_aen.backbones.graph.backbone import Shapes
from keras_aen.backbones.graph.depths import Depth
from keras_aen.files import migrate
from keras_aen.heads.novelty import Strangeness
from keras_aen.tasks.record import TrainingRecord
from keras_aen.tasks.thresholds import Thresholds

_Whole = Annotated[int, Meta(ge=0, lt=2**63 - 1)]
_Weight = Annotated[float, Meta(ge=0, le=1e30)]


@dataclass(frozen=True)
class SolverConfig:
    """All that a solved head depends on, beside the statistics.

    Attributes:
        depths: Those that the summaries cover. The head reads some or all of them.
        weight_unit: The sample weight that the summaries count as 1.
        class_weights: `"balanced"`, or one for each column.
        max_params: The task's budget.
    """

    depths: tuple[Depth, ...]
    weight_unit: Annotated[float, Meta(gt=0, le=1e38)] = 1.0
    class_weights: Literal["balanced"] | tuple[_Weight, ...] | None = None
    max_params: _Whole | None = None


@dataclass(frozen=True, kw_only=True)
class TaskConfig:
    """The description of one version of a task.

    Attributes:
        shapes: Of one sample, for each input.
        head: A serialised layer, or `None` for the kind's own dense one.
        pool: Whether that head reads pooled features, rather than maps.
        depths: Those that the head reads, or `None` if it reads the backbone's output.
        axes: Of each class, in the head's quadratic term.
        solver: What such a head is solved with.
        solved: Whether it has been, rather than being trained beside the adapters.
        by_hand: Whether the task was trained by its own `fit`.
        fingerprint: Of the backbone, from when the task was finished; `None` until then.
        input_range: The lowest and the highest value among some of the images that it learned on.
        source_names: The folder behind each integer class, if a pipeline hid its `class_names`.
        renamed: What `edit` made of each former name: a class, or `None` if it was removed.
        strangeness: How it measures that. With `None`, every input is known.
        thresholds: What `calibrate` measured.
        pools_padding: Whether its features average a text's padding in.
        whole_texts: Whether it reads a long text in windows, rather than only its start.
        family: What a task shares with its versions and copies.
        precedence: `classify` asks the task of each family that has the lowest.
    """

    kind: Literal["label", "tags", "number", "boxes", "custom"]
    recipe: Recipe
    classes: list[Label]
    seed: _Whole
    shapes: Shapes
    sites: list[SiteConfig] = field(default_factory=list)
    dtype: Annotated[str, Meta(pattern=r"^(mixed_)?b?float(16|32|64)$")] = "float32"

    head: Config | None = None
    pool: bool = True
    depths: list[Depth] | None = None
    axes: _Whole = 0
    solver: SolverConfig | None = None
    solved: bool = False
    by_hand: bool = False

    fingerprint: str | None = None
    record: TrainingRecord = field(default_factory=TrainingRecord)
    input_range: tuple[float, float] | None = None
    source_names: list[str] = field(default_factory=list)
    renamed: dict[str, str | int | bool | None] = field(default_factory=dict)
    strangeness: Strangeness | None = None
    thresholds: Thresholds | None = None
    pools_padding: bool = False
    whole_texts: bool = True
    family: str | None = None
    precedence: int = 0

    def to_dict(self) -> Config:
        fields = msgspec.to_builtins(self)
        return json.loads(json.dumps({"format_version": migrate.FORMAT_VERSION, **fields}))

    @classmethod
    def from_dict(cls, stored: Config) -> "TaskConfig":
        """Of any format version. A `ValueError` says what is wrong with a damaged one."""
        fields = migrate.task_config(stored)
        record = TrainingRecord.from_dict(fields.get("record"), fields["classes"])
        try:
            return msgspec.convert(fields | {"record": record}, cls)
        except msgspec.ValidationError as error:
            raise ValueError(f"its description is not valid: {error}") from None
