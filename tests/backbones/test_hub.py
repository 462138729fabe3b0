import hashlib
import http.client
import types

import huggingface_hub
import numpy as np
import pytest
from huggingface_hub import errors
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


def test_a_pinned_digest_is_asked_for_at_its_revision_and_not_at_main(monkeypatch, tmp_path):
    files = {None: tmp_path / "newer", hub.REVISIONS["facebook/dinov2-small"]: tmp_path / "pinned"}
    for path in files.values():
        save_file({path.name: np.ones(1)}, path)
    digest = hashlib.sha256((tmp_path / "pinned").read_bytes()).hexdigest()
    monkeypatch.setitem(hub.DIGESTS, "facebook/dinov2-small", digest)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", lambda *_, revision: files[revision])
    assert hub.read_weights("imagenet", "facebook/dinov2-small").keys() == {"pinned"}


def test_a_dropped_connection_says_what_to_do(monkeypatch):
    def drop(*_, **__):
        raise http.client.IncompleteRead(b"")

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", drop)
    with pytest.raises(OSError, match=r"Could not download timm/resnet18.*Try again"):
        resnet18(32)


@pytest.mark.parametrize(
    ("error", "status", "cached", "message"),
    [
        (errors.EntryNotFoundError, None, None, "no tokenizer.json for 'a/b'"),
        (errors.LocalEntryNotFoundError, 404, None, "no tokenizer.json for 'a/b'"),
        (errors.LocalEntryNotFoundError, None, object(), "no tokenizer.json for 'a/b'"),
        (errors.LocalEntryNotFoundError, 503, None, "without a network"),
        (errors.RepositoryNotFoundError, None, None, "has no model 'a/b'"),
    ],
)
def test_only_a_fault_of_the_network_is_blamed_on_it(monkeypatch, error, status, cached, message):
    def fail(*_, **__):
        cause = OSError()
        cause.response = types.SimpleNamespace(status_code=status)
        raise error.__new__(error) from cause  # Some can only be made from a response.

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", fail)
    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", lambda *_, **__: cached)
    with pytest.raises(OSError, match=message):
        hub.download("a/b", "tokenizer.json", "pass its folder")
