from tests.store.sharing import shared_backbones  # noqa: F401
