"""This process's memory, on Linux."""

import re
from pathlib import Path


def _status(field: str) -> int:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024


def peak_bytes() -> int:
    return _status("VmHWM")


def current_bytes() -> int:
    return _status("VmRSS")
