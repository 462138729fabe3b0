import os
import socket

import pytest

from keras_aen.server.access import Access, listen
from tests.server.serving import TOKEN, assert_refused, serving


@pytest.mark.parametrize(
    ("host", "allowed"),
    [
        *(
            (host, True)
            for host in ("localhost", "LOCALHOST:80", "127.0.0.2:1", "[::1]:8000", "me")
        ),
        *((host, False) for host in ("", "other.test", "localhost.test", "127.0.0.1.test:80")),
        *((host, False) for host in ("other.test:localhost", "localhost:80@other.test", "[::]")),
    ],
)
def test_loopback_takes_only_its_own_names(host, allowed):
    assert Access("Me").allows_host(host) == allowed
    assert Access(None, "secret").allows_host(host)


@pytest.mark.parametrize("token", [None, ""])
def test_another_address_is_refused_without_a_token(token):
    with pytest.raises(ValueError, match="KERAS_AEN_TOKEN"):
        listen("0.0.0.0", 0, token)


def test_a_port_in_use():
    with listen("127.0.0.1", 0, None)[0] as first, pytest.raises(OSError, match="another --port"):
        listen("127.0.0.1", first.getsockname()[1], None)


def test_on_windows_the_port_is_not_offered_to_a_second_server(monkeypatch):
    with monkeypatch.context() as windows:
        windows.setattr(os, "name", "nt")
        listener, _ = listen("127.0.0.1", 0, None)
    with listener:
        assert not listener.getsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR)


def test_the_server_checks_the_host_and_the_token_on_every_route(photos):
    routes = [("GET", path) for path in ("/tasks", "/health", "/openapi.json", "/nothing")]
    routes += [("POST", f"/{path}") for path in ("classify", "detect", "teach", "undo", "suggest")]
    right = {"Authorization": "Bearer s3cret"}
    with serving(photos, TOKEN, teach=True) as client:
        for method, path in routes:
            for wrong in ("", "Bearer", "Bearer s3cre", "Basic s3cret", b"Bearer \xe9"):
                refused = client.request(method, path, headers={"Authorization": wrong})
                assert (refused.status_code, refused.headers["WWW-Authenticate"]) == (401, "Bearer")
            assert client.request(method, path, headers=right).status_code in (200, 400, 404, 415)
        assert client.get("/").status_code == 200
        for path in ("/", "/tasks"):
            refused = client.get(path, headers=right | {"Host": "other.test"})
            assert (refused.status_code, "Host" in refused.json()["detail"]) == (403, True)


def test_only_its_own_page_and_programs_may_post(texts):
    with serving(texts) as client:
        own = f"http://{client.base_url.netloc.decode()}"

        def post(headers):
            return client.post("/classify", content='{"texts": ["card"]}', headers=headers)

        for headers in (
            {"Origin": "https://other.test"},
            {"Origin": "null"},
            {"Origin": "http://127.0.0.1:1"},
            {"Origin": "http://127.0.0.1:1", "Sec-Fetch-Site": "same-site"},
            {"Sec-Fetch-Site": "cross-site", "Content-Type": "text/plain"},
        ):
            assert_refused(post(headers), 403, "other sites")
        assert_refused(post({"Content-Type": "text/plain"}), 415, "application/json")
        behind_a_proxy = {"Origin": "https://shop.test", "Sec-Fetch-Site": "same-origin"}
        for headers in ({}, {"Origin": own}, behind_a_proxy):
            assert post(headers).status_code == 200
        assert client.get("/", headers={"Sec-Fetch-Site": "cross-site"}).status_code == 200
