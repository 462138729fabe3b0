import pytest

from keras_aen.server.access import Access, bound_socket
from tests.server.serving import serving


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


@pytest.mark.parametrize("token", [None, "", " "])
def test_another_address_is_refused_without_a_token(token):
    with pytest.raises(ValueError, match="KERAS_AEN_TOKEN"):
        bound_socket("0.0.0.0", 0, token)


def test_a_port_in_use():
    with bound_socket("127.0.0.1", 0, None)[0] as first:
        first.listen()
        with pytest.raises(OSError, match="another --port"):
            bound_socket("127.0.0.1", first.getsockname()[1], None)


def test_the_server_checks_the_host_and_the_token_on_every_route(photos):
    routes = [("GET", path) for path in ("/tasks", "/health", "/openapi.json", "/nothing")]
    routes += [("POST", "/classify"), ("POST", "/detect")]
    right = {"Authorization": "Bearer s3cret"}
    with serving(photos, "s3cret\n") as client:
        for method, path in routes:
            for wrong in ("", "Bearer", "Bearer s3cre", "Basic s3cret", b"Bearer \xe9"):
                refused = client.request(method, path, headers={"Authorization": wrong})
                assert (refused.status_code, refused.headers["WWW-Authenticate"]) == (401, "Bearer")
            assert client.request(method, path, headers=right).status_code in (200, 404, 415)
        assert client.get("/").status_code == 200
        for path in ("/", "/tasks"):
            refused = client.get(path, headers=right | {"Host": "other.test"})
            assert (refused.status_code, "Host" in refused.json()["detail"]) == (403, True)
