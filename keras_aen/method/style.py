"""How strongly a task's adapters change the backbone's features."""

from enum import StrEnum

NEAR_LOSS = 0.3  # Of a head on the backbone's output alone.


class Style(StrEnum):
    AS_RECIPE = "as recipe"  # The recipe's own kind, trained by Adam.
    FAR = "far"  # Wide or token adapters, trained hard, to make features that the backbone lacks.
    NEAR = "near"  # Narrow light ones, trained gently, to keep the features that it has.
