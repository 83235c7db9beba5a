"""The names of the tables."""

from sepconv_lab.nn.technique import built_in_techniques


def table_kinds() -> list[str]:
    """A technique with variants has a table of its own name."""
    variants = [each.name for each in built_in_techniques() if each.variants]
    return ["ablation", "ensemble", "leave_one_out", "factorial", *variants, "warm_up", "transfer", "search", "methods"]
