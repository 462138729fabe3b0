"""A process's memory, on Linux."""

import re
from pathlib import Path


def _status(field: str, process: int | str = "self") -> int:
    status = Path(f"/proc/{process}/status").read_text()
    return int(re.findall(rf"{field}:\s+(\d+)", status)[0]) * 1024


def peak_bytes(process: int | str = "self") -> int:
    return _status("VmHWM", process)


def current_bytes(process: int | str = "self") -> int:
    return _status("VmRSS", process)
