"""The layers of the method, usable in any Keras model."""

from keras_aen.layers.expandable_structure import ExpandableStructure
from keras_aen.layers.feature_adapter import FeatureAdapter
from keras_aen.layers.gumbel_gate import GumbelGate

__all__ = ["ExpandableStructure", "FeatureAdapter", "GumbelGate"]
