"""Which adapter and gate a task has at each of its sites."""

from dataclasses import asdict, dataclass
from typing import Annotated, Literal

from msgspec import Meta

from keras_aen.adapters.recipe import Recipe
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.backbones.graph.depths import spread
from keras_aen.backbones.graph.layout import Layout
from keras_aen.layers import ExpandableStructure, FeatureAdapter, GumbelGate
from keras_aen.layers.adapter_kinds import light_width, wide_width
from keras_aen.layers.shared import offset_seed

_Size = Annotated[int, Meta(gt=0, lt=2**31)]
_DataFormat = Literal["channels_first", "channels_last"]


@dataclass(frozen=True)
class AdapterConfig:
    """The arguments of a `FeatureAdapter`."""

    kind: str
    width: _Size | None
    kernel_size: _Size
    data_format: _DataFormat
    grid: tuple[_Size, _Size] | None = None


@dataclass(frozen=True)
class GateConfig:
    """The arguments of a `GumbelGate`."""

    units: Annotated[int, Meta(ge=0, lt=2**31)]
    temperature: float
    gain: float
    initial_logit: float
    noise: bool
    data_format: _DataFormat


@dataclass(frozen=True)
class SiteConfig:
    tensor: int
    name: str
    adapter: AdapterConfig
    gate: GateConfig | None

    def build(self, layout: Layout, seed: int, dtype: str) -> ExpandableStructure:
        # A site's seed does not depend on which other sites there are.
        own = offset_seed(seed, 8 * self.tensor + 8)
        # TensorFlow keeps a kernel for every new name of a variable, so tasks share their names.
        adapter = FeatureAdapter(**asdict(self.adapter), seed=own, dtype=dtype, name="adapter")
        gate = None
        if self.gate is not None:
            gate = GumbelGate(
                **asdict(self.gate), seed=offset_seed(own, 4), dtype=dtype, name="gate"
            )
        structure = ExpandableStructure(adapter, gate, dtype=dtype, name=f"site_{self.tensor}")
        structure.build((None, *layout.shape))
        return structure


def plan_sites(
    backbone: Backbone,
    sites: dict[int, str],
    recipe: Recipe,
    widen: bool = False,
    effort: float = 1.0,
) -> list[SiteConfig]:
    """The structures that a new task starts with.

    Args:
        widen: Whether `Recipe.widen` applies.
        effort: The share of their full width that wide adapters then get.
    """
    planned = []
    for tensor in spread(list(sites), len(sites) if recipe.max_sites is None else recipe.max_sites):
        layout = backbone.layouts[tensor]
        kind: str = recipe.adapter
        if kind == "auto":
            kind = _widest_kind(backbone, layout) if widen else "light"
        adapter = _adapter(kind, layout, recipe, effort if widen else 1.0)
        # Gate noise would show later sites a mixture of features with and without batch norm.
        noise = not widen if recipe.gate_noise == "auto" else recipe.gate_noise
        gate = GateConfig(
            units=recipe.gate_units,
            temperature=recipe.temperature,
            gain=recipe.gate_gain,
            initial_logit=recipe.gate_logit,
            noise=noise,
            data_format=adapter.data_format,
        )
        planned.append(SiteConfig(tensor, sites[tensor], adapter, gate if recipe.gates else None))
    return planned


def data_format_of(layout: Layout) -> _DataFormat:
    return "channels_first" if layout.channels_first else "channels_last"


def _widest_kind(backbone: Backbone, layout: Layout) -> str:
    """A wide adapter's batch statistics and convolution would take in any padding."""
    is_padded = backbone.mask is not None and len(layout.shape) == 2
    return "token" if layout.is_tokens or layout.patches or is_padded else "wide"


def _adapter(kind: str, layout: Layout, recipe: Recipe, effort: float) -> AdapterConfig:
    widths = {
        "light": light_width(layout.channels, recipe.reduction),
        "wide": wide_width(layout.channels, effort),
    }
    grid = layout.patches if kind == "token" and layout.patches else None
    # On a map smaller than it, a wide adapter's large kernel would see mostly padding.
    is_tiny = kind == "wide" and recipe.depths and layout.positions < 9
    side = 3 if (layout.grid or grid) and not is_tiny else 1
    return AdapterConfig(kind, widths.get(kind), side, data_format_of(layout), grid)
