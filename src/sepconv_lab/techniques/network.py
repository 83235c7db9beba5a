"""The improved network (section 3.3), in place of that of 2017. `architectures/sepconv/` has both."""

from typing import Any

from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.technique import Technique


class Network(Technique):
    label = "improved network"
    section = "3.3"

    @classmethod
    def obstacle(cls, architecture: type[Architecture]) -> str | None:
        if not architecture.takes("improved"):
            return "it has only one network"
        return None

    def adapt(
        self, architecture: type[Architecture], settings: dict[str, Any]
    ) -> tuple[type[Architecture], dict[str, Any]]:
        return architecture, settings | {"improved": True}
