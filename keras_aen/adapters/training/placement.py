"""Which gates stay open, by the loss of samples that the adapters have not trained on.

A fixed gate is one with a huge bias. The structure thus lives in the weights, where checkpoints
and callbacks that restore weights find it.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from keras_aen.adapters import prune
from keras_aen.adapters.prune import Cost
from keras_aen.adapters.training.optimizer import Rate
from keras_aen.adapters.training.scores import Losses
from keras_aen.adapters.training.trainee import Trainee
from keras_aen.layers import ExpandableStructure, GumbelGate

FIXED_LOGIT = 1e4
GROUPS = 4  # Neighbours stand in for each other, so one site alone shows too little to measure.
_WORTH_WAITING = 0.05  # A gain in loss plus errors, which is about a point of accuracy.

HeldOutLosses = Callable[[], Losses]  # With the gates as they are now.


class Placement:
    """The gates of one run.

    Attributes:
        end: The step before which all gates are fixed; `None` if they learn to the last.
        gains: Each site that was measured, with the held-out loss that its group of sites saved.
    """

    def __init__(self, parts: Trainee, total_steps: int, room: Cost, tried: list[int]) -> None:
        """`room` is what the task's budget leaves to its adapters. Sites not `tried` are closed."""
        self._parts, self._room, recipe = parts, room, parts.recipe
        self._gates = {site: s.gate for site, s in parts.structures.items() if s.gate}
        self._fix(self._gates.keys() - tried, False)
        self._by_held_out = recipe.search_share is not None
        self.end: int | None = None
        self.gains: list[tuple[str, float]] | None = None
        halfway = -(-total_steps // 2)  # The adapters that stay need time to take over.
        if recipe.search_share is not None:
            least, most = recipe.search_steps
            self.end = min(max(round(recipe.search_share * total_steps), least), most, halfway)
        elif room != prune.UNLIMITED:
            self.end = halfway

    @property
    def undecided(self) -> list[int]:
        return [site for site, gate in self._gates.items() if abs(_logit(gate)) < FIXED_LOGIT / 2]

    @property
    def measurements(self) -> int:
        """How many groups `decide` will measure."""
        sites = self.undecided
        return group_count(len(sites), len(self._gates)) if sites and self._by_held_out else 0

    def rates(self) -> dict[int, Rate]:
        """By `id`. Gates that wait for held-out samples must not learn from the training loss.

        That would favour late sites, which learn the training samples by heart.
        """
        gates = self._gates.values() if self._by_held_out else ()
        return {id(weight): Rate(0.0) for gate in gates for weight in gate.trainable_weights}

    def live_structures(self) -> dict[int, ExpandableStructure]:
        """Without closed sites, and without the gates of those that are open for good."""
        undecided = self.undecided
        return {
            site: s if site in undecided or not s.gate else prune.without_gate(s)
            for site, s in self._parts.structures.items()
            if site in undecided or not s.gate or _logit(s.gate) > 0
        }

    def trained_structures(self) -> dict[int, ExpandableStructure]:
        """The live ones, without gates that neither learn nor draw noise, and so stay open."""

        def is_idle(gate: GumbelGate | None) -> bool:
            if gate is None or gate.noise or gate.units:
                return False
            return self._by_held_out and _logit(gate) > 0

        live = self.live_structures()
        return {site: prune.without_gate(s) if is_idle(s.gate) else s for site, s in live.items()}

    def openness(self, ratios: Callable[[], Mapping[int, float]]) -> dict[int, float]:
        """How likely each site is to be on. `ratios` runs the gates that read their input."""
        chances = dict.fromkeys(self._parts.structures, 1.0)
        chances |= {s: float(0.5 + 0.5 * np.tanh(_logit(g) / 2)) for s, g in self._gates.items()}
        if reading := [site for site in self.undecided if self._gates[site].units]:
            measured = ratios()
            chances |= {site: measured[site] for site in reading}
        return chances

    def decide(
        self,
        losses: HeldOutLosses,
        ratios: Callable[[], Mapping[int, float]],
        without: Losses | None = None,
        may_give_up: bool = False,
    ) -> None:
        """Fixes every gate that is still undecided.

        Args:
            without: The losses with no adapter, if they are known.
            may_give_up: Whether to judge all sites together first. Unless they clearly gain, they
                all close, or if it is too early to tell, all stay.
        """
        if not (sites := self.undecided):
            return
        if self._by_held_out:
            self._fix(sites, False)
            worth = self._measured(sites, losses, without or losses(), may_give_up)
        else:
            worth = {site: chance - 0.5 for site, chance in self.openness(ratios).items()}
        best_first = sorted((s for s in sites if worth[s] > 0), key=lambda s: (-worth[s], -s))
        self._fix(sites, False)
        self._fix(prune.affordable(best_first, self._parts.site_costs(False), self._room), True)

    def _measured(
        self, sites: list[int], losses: HeldOutLosses, without: Losses, may_give_up: bool
    ) -> dict[int, float]:
        """A worth for each site, which is positive if it should stay."""
        if len(without.values) < 2:  # With nothing to judge by, they stay.
            return dict.fromkeys(sites, 1.0)
        self._fix(sites, True)
        measured = [losses()]
        gain, error = measured[0].saving(without)
        is_unclear = may_give_up and gain <= error
        count = 1 if is_unclear else group_count(len(sites), len(self._gates))
        groups = [part.tolist() for part in np.array_split(sites, count)]
        for group in groups[:0:-1]:
            self._fix(group, False)
            measured.insert(0, losses())
        measured.insert(0, without)

        gains: dict[int, float] = {}
        worth: dict[int, float] = {}
        costs = self._parts.site_costs(False)
        for group, (before, after) in zip(groups, itertools.pairwise(measured), strict=True):
            gain = after.saving(before)[0]
            gains |= dict.fromkeys(group, gain)
            worth |= dict.fromkeys(group, max(gain, 1e-9) / sum(costs[s].params for s in group))
        self.gains = [(self._parts.site_names[s], round(gain, 4)) for s, gain in gains.items()]
        best = self._best_neighbours(groups, measured)
        if is_unclear and gain + error > _WORTH_WAITING:  # So few samples cannot rule that out.
            best = sites
        return {site: worth[site] if site in best else 0.0 for site in sites}

    def _best_neighbours(self, groups: list[list[int]], measured: list[Losses]) -> list[int]:
        """The sites of the groups in a row that save most, beyond their price and a standard error.

        `measured[n]` is with the first `n` groups open. A lone group that seems to gain, beyond one
        that does not, has mostly been lucky.
        """
        prices = self._parts.prices()

        def surplus(span: tuple[int, int], errors: int) -> float:
            first, end = span
            gain, error = measured[end].saving(measured[first])
            price = sum(prices[site] for site in itertools.chain(*groups[first:end]))
            return gain + errors * error - price

        spans = itertools.combinations(range(len(measured)), 2)
        first, end = max(spans, key=lambda span: surplus(span, -1))
        if surplus((first, end), -1) <= 0:
            return []
        # A group on either side works with these, so it stays if it may pay. A head that learns
        # by gradient is too noisy a judge to rule that out.
        if self._parts.summed:
            if first > 0 and surplus((first - 1, first), 1) > 0:
                first -= 1
            if end < len(groups) and surplus((end, end + 1), 1) > 0:
                end += 1
        return list(itertools.chain(*groups[first:end]))

    def _fix(self, sites: Iterable[int], is_open: bool) -> None:
        fix_gates(self._parts, sites, is_open)


def fix_gates(parts: Trainee, sites: Iterable[int], is_open: bool) -> None:
    for site in sites:
        if gate := parts.structures[site].gate:
            gate.bias.assign((FIXED_LOGIT if is_open else -FIXED_LOGIT) / gate.gain)


def group_count(tried: int, sites: int) -> int:
    """How many groups are measured, if so many of all `sites` are `tried`."""
    return min(max(round(GROUPS * tried / max(sites, 1)), 1), tried)


def sites_within(parts: Trainee, room: Cost) -> list[int]:
    """Those that could be afforded. Without gates, all of them together must be."""
    costs = parts.site_costs(False)
    if parts.recipe.gates:
        return [site for site, cost in costs.items() if cost.within(room)]
    return prune.affordable(list(costs)[::-1], costs, room)


def hopeful_sites(parts: Trainee, head_loss: float, effort: float) -> list[int]:
    """With `Recipe.screen`, not those whose price is more than all the loss that there is.

    With less than full `effort` the range also narrows, down to the third quarter of the sites. A
    head that does so well shows that the early blocks see what matters, and their adapters are the
    dearest to train. The last ones would only learn its few mistakes by heart.
    """
    recipe, prices = parts.recipe, parts.prices()
    if not (recipe.screen and recipe.gates):
        return list(prices)
    early = int(min(1 - effort, 0.5) * len(prices))
    middle = list(prices)[early : len(prices) - early // 2]
    return [site for site in middle if prices[site] <= head_loss]


def _logit(gate: GumbelGate) -> float:
    return float(gate.bias.numpy()) * gate.gain
