"""Closed captions, which travel inside the picture's stream, as ATSC A/53 messages in H.264 and HEVC."""

import re
from typing import Any

import av

_MOST_TRIPLETS = 31  # In one message.
_SEI_HEADERS = {"h264": b"\x06", "hevc": b"\x4e\x01"}


def can_hold_captions(codec: str) -> bool:
    return codec in _SEI_HEADERS


def with_captions(packet: Any, triplets: bytes, codec: str) -> Any:
    """A copy of an Annex B packet, with the captions just before its first slice."""
    data, messages = bytes(packet), b""
    for first in range(0, len(triplets), 3 * _MOST_TRIPLETS):
        part = triplets[first : first + 3 * _MOST_TRIPLETS]
        payload = b"\xb5\x00\x31GA94\x03" + bytes([0x40 | len(part) // 3, 0xFF]) + part + b"\xff"
        messages += bytes([4, len(payload)]) + payload
    escaped = re.sub(b"\0\0(?=[\0-\3])", b"\0\0\3", messages + b"\x80")  # Or it could hold a start code.
    for unit in re.finditer(b"\0?\0\0\1(.)", data, re.DOTALL):
        if 1 <= unit[1][0] & 31 <= 5 if codec == "h264" else unit[1][0] >> 1 < 32:
            data = data[: unit.start()] + b"\0\0\0\1" + _SEI_HEADERS[codec] + escaped + data[unit.start() :]
            break
    copy: Any = av.Packet(len(data))
    copy.update(data)
    copy.pts, copy.dts, copy.duration, copy.is_keyframe = packet.pts, packet.dts, packet.duration, packet.is_keyframe
    return copy
