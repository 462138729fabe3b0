"""Who may ask: the address that is listened on, the site that a request comes from, the token."""

import hmac
import ipaddress
import re
import socket
from collections.abc import Mapping
from dataclasses import dataclass, field

TOKEN_VARIABLE = "KERAS_AEN_TOKEN"
_HOST_HEADER = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<name>[^:]+))(?::[0-9]*)?")


@dataclass(frozen=True)
class Access:
    """What a request must show.

    Attributes:
        local_name: The name given for a loopback address, or `None` on any other address.
        token: What every request must carry, if anything.
    """

    local_name: str | None
    token: str | None = field(default=None, repr=False)

    def allows_host(self, header: str) -> bool:
        """A web page could otherwise point its own name at loopback, and read the answers."""
        if self.local_name is None:
            return True
        if not (match := _HOST_HEADER.fullmatch(header.lower())):
            return False
        name = match["ipv6"] or match["name"]
        return name in ("localhost", self.local_name.lower()) or _is_loopback(name)

    def allows_authorization(self, header: str) -> bool:
        if self.token is None:
            return True
        scheme, _, given = header.partition(" ")
        is_right = hmac.compare_digest(given.strip().encode(), self.token.encode())
        return is_right and scheme.lower() == "bearer"


def is_from_another_site(headers: Mapping[str, str]) -> bool:
    """Browsers say where a request comes from. Other programs send neither of these headers."""
    if "sec-fetch-site" in headers:  # It stays true behind a proxy, which changes `Host`.
        return headers["sec-fetch-site"] not in ("same-origin", "none")
    if "origin" in headers:
        return headers["origin"].partition("://")[2].lower() != headers.get("host", "").lower()
    return False


def listen(host: str, port: int, token: str | None) -> tuple[socket.socket, Access]:
    """Takes the port. Clients that connect before the server runs wait for it."""
    host = host.strip("[]")
    if token and not re.fullmatch(r"[!-~]+", token):
        raise ValueError(f"{TOKEN_VARIABLE} must be ASCII with no spaces, to fit in a header.")
    try:
        addresses = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise ValueError(f"Cannot find the address of --host {host!r}: {error}") from error
    family, *_, address = min(addresses, key=lambda found: found[0] != socket.AF_INET)
    is_local = _is_loopback(str(address[0]))
    if not is_local and not token:
        raise ValueError(
            f"Other machines could reach --host {host}, so it needs a token. Set {TOKEN_VARIABLE} "
            "to a long random text, which clients send as `Authorization: Bearer TOKEN`."
        )
    both_families = family == socket.AF_INET6 and socket.has_dualstack_ipv6()
    try:
        listener = socket.create_server(address, family=family, dualstack_ipv6=both_families)
    except OSError as error:
        raise OSError(
            f"Cannot listen on {host}, port {port}: {error.strerror}. Choose another --port or "
            "--host."
        ) from error
    # Else a short answer waits 40 ms for the client to acknowledge its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener, Access(host if is_local else None, token or None)


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://{f'[{host}]' if ':' in host else host}:{port}"


def _is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(address).is_loopback
    except ValueError:
        return False
