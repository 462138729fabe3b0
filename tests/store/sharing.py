"""Most of a small store's time goes to reading its backbone, and to tracing it."""

import pytest

from keras_aen.store.loaded import LoadedStore

_BY_FINGERPRINT = {}


@pytest.fixture(autouse=True)
def shared_backbones(monkeypatch):
    """Stores on one backbone read it only once."""
    read = LoadedStore._read_backbone

    def read_once(loaded, fingerprint):
        if fingerprint not in _BY_FINGERPRINT:
            _BY_FINGERPRINT[fingerprint] = read(loaded, fingerprint)
        return _BY_FINGERPRINT[fingerprint]

    monkeypatch.setattr(LoadedStore, "_read_backbone", read_once)
