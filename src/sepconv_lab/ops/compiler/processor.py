"""What every CPU kernel is specialised for."""

import functools
from dataclasses import dataclass


@dataclass(frozen=True)
class Processor:
    triple: str
    name: str
    features: str

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @functools.cached_property
    def vector_bytes(self) -> int:
        return 64 if self.has("avx512f") else 32 if self.has("avx") else 16

    @functools.cached_property
    def registers(self) -> int:
        return 32 if self.has("avx512f") or self.triple.startswith(("aarch64", "arm64")) else 16


@dataclass(frozen=True)
class VectorVariant:
    processor: Processor
    itemsize: int

    @property
    def lanes(self) -> int:
        return self.processor.vector_bytes // self.itemsize
