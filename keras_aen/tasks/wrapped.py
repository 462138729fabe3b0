"""What all the tasks of one model share."""

from dataclasses import dataclass

import tensorflow as tf

from keras_aen.backbones.devices.distribution import Cluster, cluster_of
from keras_aen.backbones.graph.backbone import Backbone


@dataclass(frozen=True)
class WrappedBackbone:
    """What `wrap` found. `sites` are the names of the places for adapters, by tensor."""

    backbone: Backbone
    sites: dict[int, str]
    strategy: tf.distribute.Strategy

    @property
    def cluster(self) -> Cluster:
        return cluster_of(self.strategy)
