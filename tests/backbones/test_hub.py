import hashlib
import http.client

import huggingface_hub
import numpy as np
import pytest
from safetensors.numpy import save_file

from keras_aen.backbones import hub, resnet18


def test_a_download_must_have_its_digest_and_a_local_file_need_not(monkeypatch, tmp_path):
    save_file({"a": np.ones(1)}, path := tmp_path / "model.safetensors")
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", lambda *_, **__: str(path))
    with pytest.raises(OSError, match=r"SHA-256.*Delete"):
        hub.read_weights("imagenet", "facebook/dinov2-small")
    assert hub.read_weights(path, "facebook/dinov2-small").keys() == {"a"}
    monkeypatch.setitem(hub.DIGESTS, "a/b", hashlib.sha256(path.read_bytes()).hexdigest())
    assert hub.read_weights("imagenet", "a/b").keys() == {"a"}


def test_a_dropped_connection_says_what_to_do(monkeypatch):
    def drop(*_):
        raise http.client.IncompleteRead(b"")

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", drop)
    with pytest.raises(OSError, match=r"Could not download timm/resnet18.*Try again"):
        resnet18(32)
