"""Random changes to bytes, text and JSON."""

import copy
import re
from random import Random

NUMBERS = [0, 1, -1, 2, 3, 255, 6000, 10**5, 2**31, 10**12, 10**30, 0.5, -0.0, 1e-30, 1e38, 1e308]
_VALUES = [
    *NUMBERS,
    *(float("nan"), float("inf"), None, True, False, [], {}, [[]], [0, 0], {"class_name": "x"}),
    *("", " ", "x" * 5000, "../x", "\0", "\ud800", "猫", "float16", "channels_first", "relu"),
]
_FUNCTION = {"module": "keras.config", "class_name": "function", "config": "set_epsilon"}
_TOKENS = [
    *(str(number).encode() for number in NUMBERS),
    *(b"nan", b"inf", b"", b"9" * 5000, b"\0", b"\xff\xfe", b"\xef\xbb\xbf", b"\r", b"\n", b"\t"),
    *(b'"', b"'", b",", b";", b"|", b"..", b"~", b"[", b"]", b"{", b"}", b":", b"- ", b"#", b"%"),
    *(b"<", b">", b"</", b"&", b"&#0;", b"&a;", b"<![CDATA[", b"<a>" * 3000, b"[" * 3000),
    *(
        b"&a [*a]",
        b"*a",
        b"!!binary ",
        b"!!python/name:math.pi ",
        b"!!set ",
        b"? ",
        b"<<: ",
        b"---",
    ),
    *(b"2020-13-45", b"0x", b"1e999", "١٢²".encode(), b'<?xml version="1.0" encoding="x"?>'),
    b'<!DOCTYPE a [<!ENTITY b "bbbbbbbb"><!ENTITY a "&b;&b;&b;&b;&b;&b;&b;&b;">]>',
]


def changed_bytes(data: bytes, random: Random) -> bytes:
    for _ in range(random.choice((1, 1, 2, 8))):
        # Most formats keep their structure at the front.
        start = random.randrange(min(len(data), random.choice((64, 2**30))) + 1)
        end = start + random.choice((1, 1, 4, 64))
        new = random.choice((random.randbytes(end - start), b"", data[start:end] * 2, None))
        data = data[:start] if new is None else data[:start] + new + data[end:]
    return data


def changed_text(data: bytes, random: Random) -> bytes:
    if (roll := random.random()) < 0.15:
        return changed_bytes(data, random)
    if roll < 0.2:
        data = data.decode().encode(random.choice(("utf-16", "utf-16-be", "utf-32", "utf-8-sig")))
    for _ in range(random.choice((1, 1, 2, 5))):
        pattern = random.choice((rb"[\w.]+|\W", rb"[\d.]+|\D+", rb"[^\n]*\n?"))
        parts = re.findall(pattern, data) or [b""]
        index = random.randrange(len(parts))
        old, token = parts[index], random.choice(_TOKENS)
        many = old[:1000] * 300  # With no limit, the fuzzer itself would pass the cap on memory.
        new = random.choice((token, token, old + token, b"", random.choice(parts), many))
        if random.random() < 0.1:
            parts = [new[:50_000] if part == old else part for part in parts[:2000]] + parts[2000:]
        data = b"".join([*parts[:index], new, *parts[index + 1 :]])[: 2**22]
    return data


def changed_json(root: object, random: Random) -> object:
    holder = [copy.deepcopy(root)]
    for _ in range(random.choice((1, 1, 1, 3))):
        places = list(_places(holder))
        # Each name is as likely as any other, however often it occurs.
        name = random.choice(sorted({name for *_, name in places}))
        owner, key, _ = random.choice([place for place in places if place[2] == name])
        old, (other, other_key, _) = owner[key], random.choice(places)
        options = [random.choice(_VALUES), other[other_key], [old], _FUNCTION]
        if isinstance(old, int | float):
            options += [old + 1, -old, *random.sample(NUMBERS, 4)]
        if isinstance(old, list):
            options += [old[1:], old * 2, old[::-1]]
        if random.random() < 0.1 and owner is not holder:
            del owner[key]
        else:
            owner[key] = copy.deepcopy(random.choice(options))
    return holder[0]


def _places(nest: dict | list, name: str = ""):
    for key, value in nest.items() if isinstance(nest, dict) else enumerate(nest):
        own = key if isinstance(key, str) else f"{name}[]"
        yield nest, key, own
        if isinstance(value, dict | list):
            yield from _places(value, own)
