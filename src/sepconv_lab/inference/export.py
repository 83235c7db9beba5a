"""Traces a model for frames of any size, and checks the file against it."""

import contextlib
import importlib.util
import io
import logging
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from sepconv_lab.nn.architecture import Architecture
from sepconv_lab.nn.batch import Batch
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError, describe, is_out_of_memory

TOLERANCE = 1e-4  # Of white, or of the largest value if that is larger.

_TRACED_SHAPE = (2, 3, 262, 302)  # No size is 1 at any level of a network, since a trace would take that for a rule.
_CHECKED_SHAPES = ((1, 3, 45, 71), (2, 3, 64, 32), (1, 3, 9, 6))
_NAMES = ("frame0", "frame1", "t")
_OPSET = 18

logger = logging.getLogger(__name__)


class _AnySize(nn.Module):
    def __init__(self, model: Architecture) -> None:
        super().__init__()
        self.model = model

    def forward(self, frame0: Tensor, frame1: Tensor, t: Tensor | None = None) -> Tensor:
        return self.model.forward_batch(Batch(frame0, frame1, 0.5 if t is None else t)).prediction


def export(model: Architecture, target: Path) -> float:
    """Returns the file's largest error."""
    is_onnx = target.suffix.lower() == ".onnx"
    obstacle = model.obstacle_to_export or (is_onnx and model.obstacle_to_onnx)
    if obstacle:
        raise InputError(f"this model cannot be exported: {obstacle}")
    if is_onnx and not all(map(importlib.util.find_spec, ("onnx", "onnxscript", "onnxruntime"))):
        raise InputError("ONNX needs sepconv-lab's `export` extra: pip install '.[export]'")
    with storage.atomic_path(target) as partial:
        partial.touch()  # So that an output that cannot be written fails before the work.
        try:
            with _quiet():
                logger.info("Tracing the model")
                program = _trace(model)
                logger.info("Writing and checking %s", target)
                run = _write_onnx(program, partial) if is_onnx else _write_program(program, partial)
                return _check(model, run)
        except Exception as error:  # The exporters fail in arbitrary ways.
            if isinstance(error, InputError | OSError) or is_out_of_memory(error):
                raise
            raise InputError(
                f"this model cannot be exported with torch {torch.__version__}: {_cause(error)}"
            ) from error


def _cause(error: BaseException) -> str:
    """Returns the first cause, without colour codes. The exporters wrap it in advice."""
    while error.__cause__:
        error = error.__cause__
    return re.sub(r"\x1b\[[\d;]*m", "", describe(error))


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("torch.onnx", "torch.export", "onnxscript", "onnx_ir")]
    levels = [each.level for each in loggers]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for each in loggers:
                each.setLevel(logging.ERROR)
            yield
    finally:
        for each, level in zip(loggers, levels, strict=True):
            each.setLevel(level)


def _trace(model: Architecture) -> torch.export.ExportedProgram:
    from torch.fx.experimental import _config

    free = dict.fromkeys((0, 2, 3), torch.export.Dim.DYNAMIC)
    examples = torch.zeros(_TRACED_SHAPE), torch.zeros(_TRACED_SHAPE), *[torch.ones(1) / 2] * model.makes_any_time
    with _config.patch(backed_size_oblivious=True):  # type: ignore[attr-defined]  # Sizes may then be 1 too.
        return torch.export.export(_AnySize(model).eval(), examples, dynamic_shapes=(free, free, None)[: len(examples)])


def _write_program(program: torch.export.ExportedProgram, path: Path) -> Callable[..., Tensor]:
    program.example_inputs = None
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # It holds this machine's paths.
    buffer = io.BytesIO()
    torch.export.save(program, buffer)
    path.write_bytes(buffer.getbuffer())
    with path.open("rb") as file:
        return torch.export.load(file).module()


def _write_onnx(program: torch.export.ExportedProgram, path: Path) -> Callable[..., Tensor]:
    import onnxruntime

    converted = torch.onnx.export(
        program,
        input_names=_NAMES[: len(program.graph_signature.user_inputs)],
        output_names=["frame"],
        opset_version=_OPSET,
        verbose=False,
        optimize=False,  # Its folding of constants fails on splits of unknown size, and runtimes do their own.
    )
    assert converted is not None
    proto: Any = converted.model_proto
    for value in (*proto.graph.input[:2], *proto.graph.output):
        for axis, name in ((0, "batch"), (2, "height"), (3, "width")):
            value.type.tensor_type.shape.dim[axis].dim_param = name
    del proto.graph.value_info[:]  # It has the sizes under other names.
    for part in (proto, proto.graph, *proto.graph.node):
        del part.metadata_props[:]  # It holds this machine's paths.
    path.write_bytes(proto.SerializeToString())
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
    session = onnxruntime.InferenceSession(path.read_bytes(), options, providers=["CPUExecutionProvider"])
    return lambda *frames: torch.from_numpy(
        session.run(None, {name: frame.numpy() for name, frame in zip(_NAMES, frames, strict=False)})[0]
    )


@torch.no_grad()
def _check(model: Architecture, run: Callable[..., Tensor]) -> float:
    generator, worst = torch.Generator().manual_seed(0), 0.0
    for batch, channels, height, width in _CHECKED_SHAPES:
        # A smooth pan: on noise, a trained model's kernels can add up to nearly nothing, which magnifies rounding.
        coarse = torch.rand(batch, channels, height // 4 + 2, width // 4 + 2, generator=generator)
        scene = nn.functional.interpolate(coarse, (height, width + 2), mode="bilinear")
        frames = [scene[..., :-2].contiguous(), scene[..., 2:].contiguous()]
        if model.makes_any_time:
            frames.append(torch.tensor([0.3]))
        expected, found = model(*frames), run(*frames)
        error = (found - expected).abs().max().item() if found.shape == expected.shape else float("inf")
        if not error <= TOLERANCE * max(1.0, expected.abs().max().item()):
            raise InputError(f"the export is off by {error:.1e} on frames of {width}x{height}, so it was not written")
        worst = max(worst, error)
    return worst
