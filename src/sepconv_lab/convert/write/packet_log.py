"""Encoded packets, kept in a file that can be cut back to any earlier length and continued."""

import json
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import av
from av.packet import PacketSideData, packet_sidedata_type_from_literal

_HEAD = struct.Struct("<2I")  # The lengths of a packet's description and of its data.
_KEPT_SIDE_DATA = ("matroska_block_additional", "new_extradata", "palette")  # VP9's alpha is the first.


class PacketLog:
    def __init__(self, path: Path, length: int) -> None:
        self.path, self.file = path, path.open("ab")
        self.file.truncate(length)

    def add(self, packet: Any) -> None:
        extras = {each.data_type: bytes(each) for each in packet.iter_sidedata() if each.data_type in _KEPT_SIDE_DATA}
        sizes = {kind: len(content) for kind, content in extras.items()}
        about = json.dumps([packet.pts, packet.dts, packet.duration, packet.is_keyframe, sizes]).encode()
        self.file.write(b"".join([_HEAD.pack(len(about), packet.size), about, bytes(packet), *extras.values()]))

    def secure(self) -> int:
        """Its length, once that much is safely on the disk."""
        self.file.flush()
        os.fsync(self.file.fileno())
        return os.fstat(self.file.fileno()).st_size

    def close(self) -> None:
        self.file.close()

    def packets(self) -> Iterator[Any]:
        with self.path.open("rb") as file:
            while head := file.read(_HEAD.size):
                described, size = _HEAD.unpack(head)
                *times, is_keyframe, extras = json.loads(file.read(described))
                packet: Any = av.Packet(size)
                file.readinto(packet)
                (packet.pts, packet.dts, packet.duration), packet.is_keyframe = times, is_keyframe
                for kind, length in extras.items():
                    extra: Any = PacketSideData(packet_sidedata_type_from_literal(kind), length)  # type: ignore[call-arg]
                    extra.update(file.read(length))
                    packet.set_sidedata(extra)
                yield packet
