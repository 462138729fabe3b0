"""Starting `keras-aen serve --teach`, and calling it."""

import contextlib
import http.client
import json
import os
import secrets
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.results import Row

TASK = "shelf"
SOURCE = "corrections"
COMMAND = (sys.executable, "-m", "keras_aen")
_TOKEN = secrets.token_urlsafe()
_LONGEST_WAIT = 600


class RefusedError(Exception):
    """The server answered with an error."""


class Client:
    """One connection. The standard library's takes the least from the cores that it shares."""

    def __init__(self, port: int) -> None:
        self._connection = http.client.HTTPConnection("127.0.0.1", port, _LONGEST_WAIT)

    def label(self, file: Path) -> str:
        return self.post("/classify", [file.read_bytes()])["results"][0]["label"]

    def teach(self, files: Sequence[Path], labels: Sequence[str]) -> None:
        contents = [file.read_bytes() for file in files]
        self.post(f"/teach?task={TASK}&source={SOURCE}", contents, labels)

    def post(self, path: str, inputs: Sequence[bytes | str], labels: Sequence[str] = ()) -> Row:
        """`inputs` are the contents of image files, or texts."""
        if isinstance(inputs[0], str):
            body = json.dumps({"texts": inputs} | ({"labels": labels} if labels else {})).encode()
            content_type = "application/json"
        else:
            parts = [(b'"files"; filename="a"', content) for content in inputs]
            parts += [(b'"labels"', label.encode()) for label in labels]
            part = b"--cut-here\r\nContent-Disposition: form-data; name=%b\r\n\r\n%b\r\n"
            body = b"".join(part % pair for pair in parts) + b"--cut-here--\r\n"
            content_type = "multipart/form-data; boundary=cut-here"
        headers = {"Content-Type": content_type, "Authorization": f"Bearer {_TOKEN}"}
        self._connection.request("POST", path, body, headers)
        response = self._connection.getresponse()
        content = response.read()
        if response.status != 200:
            raise RefusedError(content)
        return json.loads(content)


@contextlib.contextmanager
def serving(store: Path, port: int = 0) -> Iterator[tuple[int, subprocess.Popen]]:
    """The port, and the server's process."""
    line = [*COMMAND, "serve", store, "--teach", "--port", str(port)]
    environment = os.environ | {"KERAS_AEN_TOKEN": _TOKEN}
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True, env=environment) as server:
        try:
            yield int(server.stdout.readline().rpartition(":")[2]), server
        finally:
            server.terminate()
