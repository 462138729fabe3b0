"""Continual learning for Keras: small adapters on one frozen backbone, with no forgetting."""

__version__ = "0.1.0"
