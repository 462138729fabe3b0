"""What a task is made of, apart from its weights. It is stored as JSON in every kind of file."""

import copy
import json
from dataclasses import asdict, dataclass, field, replace

import keras

from keras_aen.adapters.recipe import Recipe, stored_recipe
from keras_aen.aliases import Config, Label
from keras_aen.backbones.graph.backbone import Backbone, Shapes
from keras_aen.backbones.graph.depths import Depth, spread
from keras_aen.backbones.graph.layout import Layout
from keras_aen.heads.head import DepthHead, Solver
from keras_aen.layers import ExpandableStructure, FeatureAdapter, GumbelGate
from keras_aen.layers.adapter_kinds import light_width, wide_width
from keras_aen.layers.shared import offset_seed
from keras_aen.tasks.record import TrainingRecord
from keras_aen.versions import check_version

FORMAT_VERSION = 3
_ADAPTER_KEYS = ("kind", "width", "kernel_size", "data_format")
_GATE_KEYS = ("units", "temperature", "gain", "initial_logit", "noise", "data_format")


@dataclass(frozen=True)
class SiteConfig:
    tensor: int
    name: str
    adapter: Config
    gate: Config | None

    def build(self, layout: Layout, seed: int, dtype: str) -> ExpandableStructure:
        # A site's seed does not depend on which other sites there are.
        common: Config = {"seed": offset_seed(seed, 8 * self.tensor + 8), "dtype": dtype}
        # TensorFlow keeps a kernel for every new name of a variable, so tasks share their names.
        settings = {key: self.adapter[key] for key in _ADAPTER_KEYS}
        adapter = FeatureAdapter(
            **settings, **common, grid=self.adapter.get("grid"), name="adapter"
        )
        gate = None
        if self.gate is not None:
            common["seed"] = offset_seed(common["seed"], 4)
            gate = GumbelGate(**{key: self.gate[key] for key in _GATE_KEYS}, **common, name="gate")
        structure = ExpandableStructure(adapter, gate, dtype=dtype, name=f"site_{self.tensor}")
        structure.build((None, *layout.shape))
        return structure


@dataclass
class TaskConfig:
    """Attributes:
    shapes: Of one sample, for each input.
    head: A serialised layer of the user's, or `None` for a softmax over `classes`.
    depths: Those that the head reads, or `None` if it reads the pooled output.
    solver: What such a head is solved with.
    solved: Whether it has been, rather than being trained beside the adapters.
    fingerprint: Of the backbone, from when the task was finished; `None` until then.
    input_range: The lowest and the highest value among some of the images that it learned on.
    source_names: The folder behind each integer class, if a pipeline hid its `class_names`.
    pools_padding: Whether it reads `Backbone.padded_summary`, as tasks before format 3 do.
    family, revision: What all versions of a task share, and this one's number among them.
    """

    recipe: Recipe
    classes: list[Label]
    seed: int
    shapes: Shapes
    sites: list[SiteConfig]
    dtype: str = "float32"
    pool: bool = True
    head: Config | None = None
    fingerprint: str | None = None
    record: TrainingRecord = field(default_factory=TrainingRecord)
    multi_label: bool = False
    depths: list[Depth] | None = None
    solver: Solver | None = None
    solved: bool = False
    input_range: tuple[float, float] | None = None
    pools_padding: bool = False
    source_names: list[str] = field(default_factory=list)
    family: str | None = None
    revision: int = 0

    def to_dict(self) -> Config:
        fields = asdict(self) | {"record": self.record.to_dict()}
        return json.loads(json.dumps({"format_version": FORMAT_VERSION, **fields}))

    @classmethod
    def from_dict(cls, stored: Config) -> "TaskConfig":
        fields = dict(stored)
        check_version(version := fields.pop("format_version"), FORMAT_VERSION)
        fields.setdefault("pools_padding", version < 3)
        if fields.get("input_range"):
            fields["input_range"] = tuple(fields["input_range"])
        fields["recipe"] = stored_recipe(fields["recipe"])
        fields["shapes"] = tuple(map(tuple, fields["shapes"]))
        fields["sites"] = [SiteConfig(**site) for site in fields["sites"]]
        fields["record"] = TrainingRecord.from_dict(fields.get("record", {}))
        if fields.get("depths"):
            fields["depths"] = [Depth(*depth) for depth in fields["depths"]]
            if version == 2:  # Its `extend` kept the first calibration, which no other task has.
                fields["family"] = json.dumps(fields["solver"]["chosen"])
                fields["revision"] = fields["record"].extensions or 0
            fields["solver"] = Solver.from_dict(fields["solver"])
        return cls(**fields)


def plan_sites(
    backbone: Backbone,
    sites: dict[int, str],
    recipe: Recipe,
    widen: bool = False,
    effort: float = 1.0,
) -> list[SiteConfig]:
    """The structures that a new task starts with.

    Args:
        widen: What `Recipe.widen` comes to.
        effort: The share of their full width that wide adapters get.
    """
    planned = []
    for tensor in spread(list(sites), len(sites) if recipe.max_sites is None else recipe.max_sites):
        layout, resolved = backbone.layouts[tensor], recipe
        if widen:
            # Gate noise would show later sites a mixture of features with and without batch norm.
            kind = "token" if _takes_token_adapter(backbone, layout) else "wide"
            resolved = replace(recipe, adapter=kind, gate_noise=False)
        planned.append(_plan(tensor, sites[tensor], layout, resolved, effort if widen else 1.0))
    return planned


def _takes_token_adapter(backbone: Backbone, layout: Layout) -> bool:
    """A wide adapter's batch statistics and convolution would take in any padding."""
    is_padded = backbone.mask is not None and len(layout.shape) == 2
    return bool(layout.is_tokens or layout.patches or is_padded)


def built_model(stored: Config, custom_objects: Config | None = None) -> keras.Model:
    """Keras 3.16 builds inner models only after their owner, who needs their graph at once."""
    model = keras.saving.deserialize_keras_object(stored, custom_objects)
    if not model.built and stored.get("build_config"):
        model.build_from_config(stored["build_config"])
        model.built = True
    return model


def new_head(config: TaskConfig, backbone: Backbone) -> keras.Layer:
    if config.head is not None:
        return keras.saving.deserialize_keras_object(copy.deepcopy(config.head))  # Keras edits it.
    if config.depths:
        sizes = [depth.size(backbone.layouts) for depth in config.depths]
        return DepthHead(sizes, len(config.classes), config.multi_label, not config.solved)
    # Float32 under any policy: half precision is too coarse for probabilities.
    initializer = keras.initializers.GlorotUniform(config.seed)
    units, activation = len(config.classes), "sigmoid" if config.multi_label else "softmax"
    return keras.layers.Dense(units, activation, True, initializer, dtype="float32", name="head")


def _plan(tensor: int, name: str, layout: Layout, recipe: Recipe, effort: float) -> SiteConfig:
    data_format = "channels_first" if layout.channels_first else "channels_last"
    width = {
        "light": light_width(layout.channels, recipe.reduction),
        "wide": wide_width(layout.channels, effort),
    }.get(recipe.adapter)
    grid = {"grid": list(layout.patches)} if recipe.adapter == "token" and layout.patches else {}
    # On a map smaller than it, a wide adapter's large kernel would see mostly padding.
    is_tiny = recipe.adapter == "wide" and recipe.depths and layout.positions < 9
    side = 3 if (layout.grid or grid) and not is_tiny else 1
    adapter = (recipe.adapter, width, side, data_format)
    gate = (
        *(recipe.gate_units, recipe.temperature, recipe.gate_gain),
        *(recipe.gate_logit, recipe.gate_noise, data_format),
    )
    return SiteConfig(
        tensor,
        name,
        dict(zip(_ADAPTER_KEYS, adapter, strict=True)) | grid,
        dict(zip(_GATE_KEYS, gate, strict=True)) if recipe.gates else None,
    )
