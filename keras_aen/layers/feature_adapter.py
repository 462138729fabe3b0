"""The small network that corrects a frozen block's output for one task."""

import math
from typing import Any

import keras
from keras import ops

from keras_aen.aliases import Config, Shape, Tensor
from keras_aen.checks import check_at_least, check_choice
from keras_aen.layers.adapter_body import AdapterBody, Settings
from keras_aen.layers.adapter_kinds import KINDS
from keras_aen.layers.shared import DATA_FORMATS, count_channels
from keras_aen.layers.stages import Weights


@keras.saving.register_keras_serializable("keras_aen")
class FeatureAdapter(keras.layers.Layer):
    """Computes a correction `D(H)` with the shape of its input `H`.

    It takes vectors, sequences, images and volumes. With `c` channels, the kinds are:

    - `"paper"`: 1×1 to c/3, 3×3 to c/6, 1×1 to c, with batch norm and ReLU after each.
    - `"light"`: the same through two equal, narrower widths, and linear at the end, so that it
      can lower a feature as well as raise it.
    - `"wide"`: the same, with the 3×3 first. Batch norm then returns `H + D(H)` to the
      statistics of its first inputs, so the frozen layers after it tolerate large corrections.
    - `"plain"`: one 1×1 convolution that replaces `H`, so it returns `conv(H) - H`.
    - `"residual"`: one 1×1 convolution and batch norm.
    - `"token"`: for transformers. Layer norm, dense to 8 channels, GELU, `GELU(h + conv3×3(h))` on
      the grid of patches, and dense back to c. An image's map is its own grid. With no grid there
      is no convolution, so no token sees another.

    Args:
        kind: One of the above.
        width: Hidden channels. If `"light"`, it defaults to c/12 within 8 and 64. If `"wide"`, to
            16 for up to 128 channels, where weights are cheap, and else to 8. If `"token"`, to 8.
        kernel_size: Of the 3×3 convolution. Use 1 for tokens, whose order means nothing.
        data_format: `"channels_last"` or `"channels_first"`.
        seed: For the initial weights.
        grid: For `"token"` on a sequence: the `(rows, columns)` of the patches, which are its last
            tokens. Class and register tokens come before them, and skip the convolution.

    Example:

    >>> x = keras.Input((14, 14, 96))
    >>> y = x + keras_aen.layers.FeatureAdapter("paper")(x)
    """

    def __init__(
        self,
        kind: str = "paper",
        width: int | None = None,
        kernel_size: int = 3,
        data_format: str = "channels_last",
        seed: int | None = None,
        grid: tuple[int, int] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_choice("kind", kind, tuple(KINDS))
        check_choice("data_format", data_format, DATA_FORMATS)
        check_at_least("kernel_size", kernel_size, 1)
        if width is not None:
            check_at_least("width", width, 1)
        if grid is not None and (kind != "token" or len(grid) != 2 or min(grid) < 1):
            raise ValueError(
                'Expected `grid` to be the rows and columns of a "token" adapter\'s patches. '
                f"Received: kind={kind!r}, grid={grid!r}"
            )
        self.grid = None if grid is None else (grid[0], grid[1])
        self.kind = kind
        self.width = width
        self.kernel_size = kernel_size
        self.data_format = data_format
        self.seed = seed
        self.supports_masking = kind == "token"

    @property
    def kernels(self) -> list[keras.Variable]:
        """The lasso group, Ω."""
        return [stage.kernel for stage in self._body.stages] if self.built else []

    @property
    def output_weights(self) -> list[keras.Variable]:
        """The weights to which the output is proportional; none for a plain adapter."""
        return self._body.output_weights

    def macs(self, positions: int) -> int:
        """Multiply-adds for a sample with so many pixels or tokens."""
        return self._body.macs(positions)

    def build(self, input_shape: Shape) -> None:
        channels = count_channels(input_shape, self.data_format)
        axes = len(input_shape) - 2
        tokens = input_shape[-1 if self.data_format == "channels_first" else 1]
        if self.grid and (axes != 1 or (tokens or math.inf) < math.prod(self.grid)):
            raise ValueError(
                f"A grid of {self.grid} needs a sequence of at least {math.prod(self.grid)} "
                f"tokens. Received: input_shape={input_shape}"
            )
        settings = Settings(channels, axes, self.width, self.kernel_size, self.seed, self.grid)
        self._body = KINDS[self.kind](Weights(self.add_weight), settings)

    def call(self, inputs: Tensor, training: bool | None = None) -> Tensor:
        channels_first = self.data_format == "channels_first"
        x = ops.moveaxis(inputs, 1, -1) if channels_first else inputs
        x = self._body(x, bool(training and self.trainable))
        return ops.moveaxis(x, -1, 1) if channels_first else x

    def compute_mask(self, inputs: Tensor, previous_mask: Tensor | None) -> None:
        """A correction has no mask. The features that it is added to keep theirs."""

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape

    def get_config(self) -> Config:
        names: tuple[str, ...] = ("kind", "width", "kernel_size", "data_format", "seed")
        names += ("grid",) if self.grid else ()
        return super().get_config() | {name: getattr(self, name) for name in names}


def body_of(adapter: FeatureAdapter) -> AdapterBody:
    """For the library's own modules."""
    return adapter._body
