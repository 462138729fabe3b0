"""Pretrained files, from the Hugging Face hub or a local path."""

import hashlib
from pathlib import Path

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file

from keras_aen.aliases import FilePath

# The commit of each repository, and the SHA-256 of its model.safetensors. Task files work only on
# the very weights that they were learned on, so a download must give the same ones to everybody.
_PINS = {
    "facebook/dinov2-base": (
        "f9e44c814b77203eaa57a6bdbbd535f21ede1415",
        "d73036b56966966d07975d696bde331762f37297e2f095de8cea0040c3aa0841",
    ),
    "facebook/dinov2-small": (
        "ed25f3a31f01632728cabb09d1542f84ab7b0056",
        "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
    ),
    "google-bert/bert-base-uncased": (
        "86b5e0934494bd15c9632b12f734a8a67f723594",
        "68d45e234eb4a928074dfd868cead0219ab85354cc53d20e772753c6bb9169d3",
    ),
    "google/vit-base-patch16-224": (
        "3f49326eb077187dfe1c2a2bb15fbd74e6ab91e3",
        "1cea07110a4a47edc51420b2dda6f3b8b58e7256e8f44b4ea6aa9696162ccb5d",
    ),
    "intfloat/e5-small-v2": (
        "ffb93f3bd4047442299a41ebb6fa998a38507c52",
        "45bfa60070649aae2244fbc9d508537779b93b6f353c17b0f95ceccb1c5116c1",
    ),
    "sentence-transformers/all-MiniLM-L6-v2": (
        "1110a243fdf4706b3f48f1d95db1a4f5529b4d41",
        "53aa51172d142c89d9012cce15ae4d6cc0ca6895895114379cacb4fab128d9db",
    ),
    "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2": (
        "e8f8c211226b894fcb81acc59f3b34ba3efd5f42",
        "eaa086f0ffee582aeb45b36e34cdd1fe2d6de2bef61f8a559a1bbc9bd955917b",
    ),
    "timm/resnet18.a1_in1k": (
        "491b427b45c94c7fb0e78b5474cc919aff584bbf",
        "80c49dee3da4822c009c5a7fe591e9223c5a2cfcf95a4067ca4dfb5a7b89c612",
    ),
    "timm/resnet50.a1_in1k": (
        "767268603ca0cb0bfe326fa87277f19c419566ef",
        "773525d5821de224f8f30c33377b7a795d7863e08522698200d3217d3f2a41bb",
    ),
}
REVISIONS = {repository: revision for repository, (revision, _) in _PINS.items()}
DIGESTS = {repository: digest for repository, (_, digest) in _PINS.items()}
WEIGHTS_FILE = "model.safetensors"


def read_weights(source: FilePath, repository: str) -> dict[str, np.ndarray]:
    """Read a local file, or `repository` if `source` is `"imagenet"`."""
    local_use = "pass its path as `weights`"
    path = download(repository, WEIGHTS_FILE, local_use) if source == "imagenet" else Path(source)
    if not path.is_file():
        raise FileNotFoundError(
            'Expected `weights` to be "imagenet", None or the path of a safetensors file. '
            f"Received: weights={source!r}"
        )
    return read_safetensors(path, f"https://huggingface.co/{repository}")


def read_safetensors(path: Path, home: str) -> dict[str, np.ndarray]:
    """`home` says where users can get the file again."""
    try:
        return load_file(path)
    except SafetensorError as error:
        raise ValueError(
            f"'{path}' is truncated or is not a safetensors file ({error}). "
            f"Download {WEIGHTS_FILE} again from {home}."
        ) from error


def download(repository: str, filename: str, local_use: str) -> Path:
    """The path of a file in the hub's cache. `local_use` tells users how to pass their own copy."""
    from huggingface_hub import errors, hf_hub_download

    try:
        path = Path(hf_hub_download(repository, filename, revision=REVISIONS.get(repository)))
    except errors.RepositoryNotFoundError as error:
        raise OSError(
            f"The Hugging Face hub has no model '{repository}' that you may read. Check the name, "
            "and for a private or gated model log in with `hf auth login`."
        ) from error
    except Exception as error:  # The hub's HTTP clients each have their own, and few are OSErrors.
        if _is_absent(error, repository, filename):
            raise FileNotFoundError(
                f"The Hugging Face hub has no {filename} for '{repository}'. Check the name. If "
                "the model has other files, write this one with `save_pretrained` of the "
                f"`transformers` library, and {local_use}."
            ) from error
        raise OSError(
            f"Could not download {repository} ({type(error).__name__}: {error}). Try again or, "
            f"without a network, copy {filename} from https://huggingface.co/{repository} "
            f"and {local_use}."
        ) from error
    if filename == WEIGHTS_FILE and repository in DIGESTS:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        if digest != DIGESTS[repository]:
            raise OSError(
                f"The download of {repository} is damaged, or is not the file that was published: "
                f"its SHA-256 is {digest}, not {DIGESTS[repository]}. Delete '{path.resolve()}' "
                f"and try again. To use it all the same, {local_use}."
            )
    return path


def _is_absent(error: Exception, repository: str, filename: str) -> bool:
    """Whether the hub says that there is no such file, or said so when it was last asked."""
    from huggingface_hub import errors, try_to_load_from_cache

    if not isinstance(error, errors.LocalEntryNotFoundError):
        return isinstance(error, errors.EntryNotFoundError)
    answer = getattr(error.__cause__, "response", None)  # A mirror may give a bare 404.
    cached = try_to_load_from_cache(repository, filename, revision=REVISIONS.get(repository))
    return getattr(answer, "status_code", None) == 404 or not isinstance(cached, str | None)
