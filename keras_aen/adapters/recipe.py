"""Every setting of the method."""

from dataclasses import dataclass, replace
from typing import Any

from keras_aen.aliases import Config
from keras_aen.checks import check_at_least, check_choice
from keras_aen.layers.adapter_kinds import KINDS


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """`Recipe()` is our recipe and `Recipe.paper()` the paper's. docs/method.md gives the reasons.

    Args:
        adapter: The kind of `FeatureAdapter`.
        widen: Whether a classifier of `learn` gets wide adapters in place of light ones, or token
            adapters on a transformer, and trains them harder. Such a task has no gate noise, and
            its labels are smoothed by at least 0.1. It needs `calibrate`.
        depths: Whether a classifier of `learn` reads many depths, with a head solved in closed
            form. Only such a task can be extended. It needs `calibrate`.
        reduction: A light adapter's hidden width is the site's channels over this, within 8 and 64.
        max_sites: Most sites to try, spread evenly over the backbone. `None` tries all,
            and 0 trains a head alone.
        gates: Whether adapters have gates. Without them nothing is pruned.
        gate_units: Hidden width of a gate. With 0 it decides for all samples alike.
        gate_gain: Factor on a gate's logit.
        gate_logit: The logit that gates start from.
        gate_noise: Whether gates draw Gumbel noise in training.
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
        depth_price: The same for a site that has the whole backbone after it, since training must
            then go back through all of it. It falls with the fourth power of that share.
        screen: Whether `learn` closes at once the sites whose price is more than the loss that a
            head alone leaves, and the first and last sites if that loss is small. It needs
            `calibrate`.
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
        label_smoothing: Of the cross-entropy.
        calibrate: Whether to start from a head solved on frozen features, and scale each
            adapter to the size of its features.
        flip: Whether to mirror images. `"auto"` does so unless that changes what a class looks
            like, as with letters and traffic signs.
        jitter: Whether to shift and zoom images a little. `"auto"` does so if there are so few that
            a head alone overfits. It needs `calibrate`, and rules out the cache.
        validation_share: Share of each class held out when `learn` gets no validation data. A task
            with a solved head holds out a fifth if that is more, up to 500 samples, or a tenth up
            to 1,000.
        validate_every_class: Whether each class of five samples or more gives at least one, even
            if that holds out more than the share.
        detection_size: Longest side at which a detection task sees its images. `None` chooses it
            from the sizes of the boxes. A backbone with a size of its own overrules it.
        detection_width: Channels of a detection task's feature pyramid. Large data sets want 256.
        fast: Whether `learn` folds batch norm, uses Winograd products and caches features.
        cache_bytes: Cap on that cache. Features past it are computed again.
        precision: `"float32"`, `"mixed_bfloat16"`, `"mixed_float16"` or `"auto"`, which follows a
            global mixed policy, or else the device.
        jit_compile: Whether `learn` uses XLA. `"auto"` does so on a single GPU.
    """

    adapter: str = "light"
    widen: bool = True
    depths: bool = True
    reduction: float = 12
    max_sites: int | None = 24

    gates: bool = True
    gate_units: int = 0
    gate_gain: float = 20.0
    gate_logit: float = 2.0
    gate_noise: bool = True
    temperature: float = 1.0

    lasso: float = 1e-4
    lasso_all: bool = False
    sensitivity: str | None = "loss"
    activation: float = 1e-3
    sparsity_threshold: float = 0.01
    param_price: float = 1.1
    mac_price: float = 0.05
    depth_price: float = 0.0
    screen: bool = True
    max_macs: int | None = None

    search_share: float | None = 0.3
    search_steps: tuple[int, int] = (90, 300)
    epochs: int = 5
    min_steps: int = 400
    batch_size: int = 64
    learning_rate: float = 0.005
    schedule: str = "cosine"
    decay_epochs: int | tuple[int, ...] = 40
    weight_decay: float = 0.0
    coupled_decay: bool = False
    label_smoothing: float = 0.0
    calibrate: bool = True
    flip: bool | str = "auto"
    jitter: bool | str = "auto"
    validation_share: float = 0.05
    validate_every_class: bool = False

    detection_size: int | None = None
    detection_width: int = 64

    fast: bool = True
    cache_bytes: int = 2**30
    precision: str = "auto"
    jit_compile: bool | str = "auto"

    def __post_init__(self) -> None:
        object.__setattr__(self, "search_steps", tuple(self.search_steps))  # JSON gives a list.
        decays = self.decay_epochs
        if isinstance(decays, list | tuple):
            object.__setattr__(self, "decay_epochs", tuple(decays))
        for epoch in decays if isinstance(decays, list | tuple) else [decays]:
            check_at_least("decay_epochs", epoch, 0, inclusive=False)
        for name, choices in _CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        for name in _POSITIVE + _NOT_NEGATIVE:
            value = getattr(self, name)
            if value is not None or name not in _OPTIONAL:
                check_at_least(name, value, 0, inclusive=name in _NOT_NEGATIVE)
        for name in ("search_share", "validation_share", "label_smoothing"):
            if (value := getattr(self, name) or 0) >= 1:
                raise ValueError(f"Expected `{name}` to be below 1. Received: {name}={value}")
        if len(self.search_steps) != 2 or not 1 <= self.search_steps[0] <= self.search_steps[1]:
            raise ValueError(
                "Expected `search_steps` to be (least, most), both positive. "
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
            depth_price=0.0,
            screen=False,
            search_share=None,
            epochs=100,
            min_steps=0,
            batch_size=64,
            learning_rate=0.002,
            schedule="step",
            weight_decay=1e-4,
            coupled_decay=True,
            label_smoothing=0.0,
            calibrate=False,
            flip=False,
            jitter=False,
        )
        return replace(paper, **changes)


def stored_recipe(fields: Config) -> Recipe:
    """A file from before a field existed gets the value that describes how it was trained."""
    return Recipe(**(_BEFORE_THEY_EXISTED | fields))


_BEFORE_THEY_EXISTED: Config = {"validate_every_class": True, "widen": False, "depths": False}
_CHOICES: dict[str, tuple[object, ...]] = {
    "adapter": tuple(KINDS),
    "sensitivity": ("output", "loss", None),
    "schedule": ("cosine", "step"),
    "flip": ("auto", True, False),
    "jitter": ("auto", True, False),
    "precision": ("auto", "float32", "mixed_bfloat16", "mixed_float16"),
    "jit_compile": ("auto", True, False),
}
_OPTIONAL = ("max_sites", "max_macs", "search_share", "detection_size")
_POSITIVE = (
    "max_macs",
    "search_share",
    "reduction",
    "gate_gain",
    "temperature",
    "epochs",
    "batch_size",
    "learning_rate",
    "detection_size",
    "detection_width",
)
_NOT_NEGATIVE = (
    "max_sites",
    "gate_units",
    "lasso",
    "activation",
    "sparsity_threshold",
    "param_price",
    "mac_price",
    "depth_price",
    "min_steps",
    "weight_decay",
    "label_smoothing",
    "validation_share",
    "cache_bytes",
)
