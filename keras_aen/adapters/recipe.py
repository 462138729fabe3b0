"""Every setting of the method."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, get_type_hints

import msgspec
import numpy as np
from msgspec import Meta

_Count = Annotated[int, Meta(gt=0)]
_Whole = Annotated[int, Meta(ge=0)]
_Positive = Annotated[float, Meta(gt=0)]
_Amount = Annotated[float, Meta(ge=0)]
_Share = Annotated[float, Meta(ge=0, lt=1)]
_Auto = Literal["auto"]


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """`Recipe()` is our recipe and `Recipe.paper()` the paper's. docs/method.md gives the reasons.

    Args:
        adapter: The kind of `FeatureAdapter`. `"auto"` is a light one, unless `widen` applies.
        widen: Whether `learn` gives a task with no boxes wide adapters, or token adapters on a
            transformer, and trains those kinds harder.
        depths: Whether the head of such a task reads many depths, and is solved in closed form.
            Otherwise it reads the last map and learns by gradient, and the task cannot grow.
        reduction: A light adapter's hidden width is the site's channels over this, within 8 and 64.
        max_sites: Most sites to try, spread evenly over the backbone. `None` tries all,
            and 0 trains a head alone.
        gates: Whether adapters have gates. Without them nothing is pruned.
        gate_units: Hidden width of a gate. With 0 it decides for all samples alike.
        gate_gain: Factor on a gate's logit.
        gate_logit: The logit that gates start from.
        gate_noise: Whether gates draw Gumbel noise in training. `"auto"` does, unless `widen`
            applies.
        temperature: τ of the Gumbel-softmax.
        lasso: Scale of the group lasso.
        lasso_all: Whether an adapter's group has its batch norms' scales and offsets too. With
            kernels alone, batch norm undoes their shrinking.
        sensitivity: Whose gradient sets each site's share λ′ of the lasso: `"output"`, `"loss"`,
            or `None` for the full lasso everywhere.
        activation: λₐ, the weight of the activation loss.
        sparsity_threshold: σ. Smaller weights count as zero in the gate's target.
        param_price: Loss that adapters or depths with as many weights as the backbone must save.
        mac_price: The same for adapters that cost as many multiply-adds as the backbone.
        screen: Whether `learn` closes at once the sites whose price is more than the loss that a
            head alone leaves, and the first and last sites if that loss is small.
        max_macs: Hard budget on a task's `added_macs`.
        search_share: Share of `learn`'s steps after which held-out samples fix each gate open or
            closed. With `None`, gates learn from the training loss to the end, as in the paper.
        search_steps: Least and most steps of that search, in a run that is long enough.
        epochs: When `learn` is given none. A task with a solved head takes fewer if that head
            leaves little loss, or if no site is worth keeping.
        min_steps: With no `epochs` given, small data gets more epochs to reach this many steps.
        batch_size: When `learn` is given none and the data is not batched.
        learning_rate: Adam's peak rate.
        schedule: `"cosine"` after a warm-up, or `"step"`: a tenth every `decay_epochs`.
        decay_epochs: See `schedule`. A tuple lists the epochs at which the rate falls.
        weight_decay: Decoupled, as in Keras's optimizers.
        coupled_decay: Whether it is instead an L2 term in the gradient, as in PyTorch's Adam.
        label_smoothing: Of the cross-entropy. `"auto"` is 0.1 where `widen` applies, and else 0.
        calibrate: Whether training starts from a head solved on frozen features, and scales each
            adapter to the size of its features.
        flip: Whether to mirror images. `"auto"` does so unless that changes what a class looks
            like, as with letters and traffic signs.
        jitter: Whether to shift and zoom images a little. `"auto"` does so if there are so few that
            a head alone overfits. It rules out the cache.
        validation_share: Share of each class held out when `learn` gets no validation data. A task
            with a solved head holds out a fifth if that is more, up to 500 samples, or a tenth up
            to 1,000.
        detection_size: Longest side at which a detection task sees its images. `None` chooses it
            from the sizes of the boxes. A backbone with a size of its own overrules it.
        detection_width: Channels of a detection task's feature pyramid. Large data sets want 256.
        fast: Whether `learn` folds batch norm, uses Winograd products and caches features.
        cache_bytes: Cap on that cache. Features past it are computed again.
        precision: `"float32"`, `"mixed_bfloat16"`, `"mixed_float16"` or `"auto"`, which follows a
            global mixed policy, or else the device.
        jit_compile: Whether `learn` uses XLA. `"auto"` does so on a single GPU.
    """

    adapter: Literal["auto", "light", "wide", "token", "paper", "plain", "residual"] = "auto"
    widen: bool = True
    depths: bool = True
    reduction: _Positive = 12
    max_sites: _Whole | None = 24

    gates: bool = True
    gate_units: _Whole = 0
    gate_gain: _Positive = 20.0
    gate_logit: float = 2.0
    gate_noise: bool | _Auto = "auto"
    temperature: _Positive = 1.0

    lasso: _Amount = 1e-4
    lasso_all: bool = False
    sensitivity: Literal["output", "loss"] | None = "loss"
    activation: _Amount = 1e-3
    sparsity_threshold: _Amount = 0.01
    param_price: _Amount = 1.1
    mac_price: _Amount = 0.05
    screen: bool = True
    max_macs: _Positive | None = None

    search_share: Annotated[float, Meta(gt=0, lt=1)] | None = 0.2
    search_steps: tuple[_Count, _Count] = (80, 300)
    epochs: _Count = 5
    min_steps: _Whole = 400
    batch_size: _Count = 64
    learning_rate: _Positive = 0.005
    schedule: Literal["cosine", "step"] = "cosine"
    decay_epochs: _Positive | tuple[_Positive, ...] = 40
    weight_decay: _Amount = 0.0
    coupled_decay: bool = False
    label_smoothing: _Share | _Auto = "auto"
    calibrate: bool = True
    flip: bool | _Auto = "auto"
    jitter: bool | _Auto = "auto"
    validation_share: _Share = 0.05

    detection_size: _Count | None = None
    detection_width: _Count = 64

    fast: bool = True
    cache_bytes: _Amount = 2**30
    precision: Literal["auto", "float32", "mixed_bfloat16", "mixed_float16"] = "auto"
    jit_compile: bool | _Auto = "auto"

    def __post_init__(self) -> None:
        for name, hint in _HINTS.items():
            value = getattr(self, name)
            try:
                plain = msgspec.to_builtins(value, enc_hook=lambda x: np.asarray(x).tolist())
                object.__setattr__(self, name, msgspec.convert(plain, hint))
            except (msgspec.ValidationError, RecursionError) as error:
                raise ValueError(
                    f"Invalid `{name}`: {error}. See `help(Recipe)`. Received: {name}={value!r}"
                ) from None
        if self.search_steps[0] > self.search_steps[1]:
            raise ValueError(
                "Expected `search_steps` to be (least, most). "
                f"Received: search_steps={self.search_steps}"
            )

    @classmethod
    def paper(cls, **changes: Any) -> "Recipe":
        """The paper's recipe for Split CIFAR-10, with any `changes` to its fields."""
        paper = cls(
            adapter="paper",
            widen=False,
            depths=False,
            max_sites=None,
            gate_units=16,
            gate_gain=1.0,
            gate_logit=3.0,
            lasso=0.05,
            lasso_all=True,
            sensitivity="output",
            activation=1e-3,
            param_price=0.0,
            mac_price=0.0,
            screen=False,
            search_share=None,
            epochs=100,
            min_steps=0,
            batch_size=64,
            learning_rate=0.002,
            schedule="step",
            weight_decay=1e-4,
            coupled_decay=True,
            calibrate=False,
            flip=False,
            jitter=False,
        )
        return replace(paper, **changes)


_HINTS = get_type_hints(Recipe, include_extras=True)
