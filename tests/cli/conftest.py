import pytest

from keras_aen.cli.main import main
from tests.store.sharing import shared_backbones  # noqa: F401


@pytest.fixture
def run(place, capsys, monkeypatch):
    monkeypatch.chdir(place)

    def run(*arguments, code=0):
        assert main([*map(str, arguments)]) == code
        return capsys.readouterr()[code]

    return run
