"""The shrinking schedule: when gates are fixed, and which way.

A fixed gate is one with a huge bias. The structure thus lives in the weights, where checkpoints
and callbacks that restore weights find it.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from keras_aen.layers import ExpandableStructure, GumbelGate
from keras_aen.method import prune
from keras_aen.method.prune import Cost
from keras_aen.tasks.parts import TaskParts
from keras_aen.training.optimizer import Rate

FIXED_LOGIT = 1e4
_TRAVEL = 15.0  # How far a gate's logit can move in the search, however many steps that has.
# And how far in one step. A gate's gradient is noisier the higher the loss, and on a far domain
# long strides close useful sites by chance.
_STRIDE_TIMES_LOSS = 0.05
_STRIDES = (0.07, 0.4)
_WIDE_STRIDE = 0.04
_LEAST_ALLOWANCE = 0.002
_ALLOWANCE = 0.01  # Of the head's loss: how much more than the cheapest site another may cost.
_MOST_RECOVERED = 0.5  # In loss, from a head that already reads many depths.
_HOPELESS_LOGIT = -1.0  # Midway, a gate below this does not come back.
_LEAST_STEPS_SAVED = 30  # Tracing a smaller step must pay for itself.


class Search:
    """Attributes:
    end: The step before which all gates are fixed; `None` if they learn to the last.
    reviews: The steps before which some may be.
    prices: What the gates feel. A search sees only the start of a site's benefit, so the shorter
        its share of the run, the less of the price it charges.
    """

    def __init__(self, parts: TaskParts, total_steps: int, budget: Cost) -> None:
        self._parts, self._budget = parts, budget
        recipe = parts.config.recipe
        share = recipe.search_share
        self.end: int | None = None
        self.reviews: set[int] = set()
        if share is not None:
            least, most = recipe.search_steps
            self.end = min(max(round(share * total_steps), least), most, -(-total_steps // 2))
        elif budget != prune.UNLIMITED:
            self.end = -(-total_steps // 2)  # The adapters that stay need time to take over.
        discount = math.sqrt((self.end or total_steps) / total_steps)
        self.prices = {site: discount * price for site, price in parts.prices().items()}
        if self.end is not None:
            early = self.end * 2 // 3
            self.reviews = {self.end, *([early] if self.end - early >= _LEAST_STEPS_SAVED else [])}

    @property
    def learning_gates(self) -> dict[int, GumbelGate]:
        gates = {site: s.gate for site, s in self._parts.structures.items() if s.gate}
        return {site: g for site, g in gates.items() if abs(_logit(g)) < FIXED_LOGIT / 2}

    def rates(self, head_loss: float, wide: bool) -> dict[int, Rate]:
        """Of each gate's bias, by `id`. Gates wait until the adapters have something to show."""
        recipe = self._parts.config.recipe
        if recipe.search_share is None or self.end is None:
            return {}
        wait = self.end // 3
        longest = float(np.clip(_STRIDE_TIMES_LOSS / (head_loss + 1e-9), *_STRIDES))
        longest = _WIDE_STRIDE if wide else longest
        stride = min(_TRAVEL / (self.end - wait), longest) / recipe.learning_rate
        gates = [s.gate for s in self._parts.structures.values() if s.gate]
        return {id(gate.bias): Rate(stride / gate.gain, wait) for gate in gates}

    def screen(self, head_loss: float) -> None:
        affordable = _screened(self._parts, head_loss)
        for site, gate in self.learning_gates.items():
            if site not in affordable:
                _fix(gate, is_open=False)

    def live_structures(self) -> dict[int, ExpandableStructure]:
        """Without closed sites, and without the gates of those that are open for good."""
        learning = self.learning_gates
        return {
            site: s if site in learning or not s.gate else prune.without_gate(s)
            for site, s in self._parts.structures.items()
            if site in learning or not s.gate or _logit(s.gate) > 0
        }

    def openness(self, measure: Callable[[], Mapping[int, float]]) -> dict[int, float]:
        """How likely each site is to be on. `measure` runs gates that read their input."""
        gates = {site: s.gate for site, s in self._parts.structures.items()}
        chances = {
            site: float(0.5 + 0.5 * np.tanh(_logit(gate) / 2)) if gate else 1.0
            for site, gate in gates.items()
        }
        if reading := [site for site, gate in self.learning_gates.items() if gate.units]:
            measured = measure()
            chances |= {site: measured[site] for site in reading}
        return chances

    def review(self, step: int, measure: Callable[[], Mapping[int, float]]) -> bool:
        """Fix the gates that are decided by now, and say whether any were."""
        learning, chances = self.learning_gates, self.openness(measure)
        if step == self.end:
            wanted = [site for site, chance in chances.items() if chance > 0.5]
            best_first = sorted(wanted, key=lambda site: (-chances[site], -site))
            kept = _affordable(self._parts, best_first, self._budget)
            verdicts = {site: site in kept for site in learning}
        else:
            floor = 1 / (1 + np.exp(-_HOPELESS_LOGIT))
            verdicts = {site: False for site in learning if chances[site] < floor}
            if len(verdicts) < len(learning) / 3:
                return False
        for site, is_open in verdicts.items():
            _fix(learning[site], is_open)
        return bool(verdicts)


def check_head_fits(head: Cost, budget: Cost) -> None:
    for name, least, given in (
        ("max_params", head.params, budget.params),
        ("max_macs", head.macs, budget.macs),
    ):
        if given < least:
            raise ValueError(
                f"The head alone needs {least}, so `{name}` must be at least {least}. "
                f"Received: {name}={given}"
            )


def drop_sites_over_budget(parts: TaskParts, budget: Cost) -> None:
    if parts.config.recipe.gates:
        fitting = [site for site in parts.structures if _affordable(parts, [site], budget)]
    else:
        fitting = _affordable(parts, list(parts.structures)[::-1], budget)
    parts.drop(parts.structures.keys() - fitting)


def has_sites_to_try(parts: TaskParts, head_loss: float) -> bool:
    recipe = parts.config.recipe
    return bool(_screened(parts, head_loss) if recipe.screen and recipe.gates else parts.structures)


def _screened(parts: TaskParts, head_loss: float) -> list[int]:
    """The sites whose price is in proportion to the loss that they could recover."""
    prices = parts.prices()
    cheapest = max(min(prices.values(), default=0), _LEAST_ALLOWANCE)
    stake = min(head_loss, _MOST_RECOVERED) if parts.config.solver else head_loss
    if parts.config.solver and any(s.adapter.kind != "light" for s in parts.structures.values()):
        stake *= 2  # Wide adapters cost about twice as much as light ones.
    allowance = min(cheapest + stake * _ALLOWANCE, head_loss / 5)
    if head_loss > _MOST_RECOVERED:
        # On a far domain a transformer gains most from its first sites, while tokens are local.
        tokens = {site for site, s in parts.structures.items() if s.adapter.kind == "token"}
        prices = {site: 0.0 if site in tokens else price for site, price in prices.items()}
    return [site for site, price in prices.items() if price <= allowance]


def _affordable(parts: TaskParts, best_first: list[int], budget: Cost) -> list[int]:
    return prune.affordable(best_first, parts.site_costs(False), parts.head_cost(), budget)


def _fix(gate: GumbelGate, is_open: bool) -> None:
    gate.bias.assign((FIXED_LOGIT if is_open else -FIXED_LOGIT) / gate.gain)


def _logit(gate: GumbelGate) -> float:
    return float(gate.bias.numpy()) * gate.gain
