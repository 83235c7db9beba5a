import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import experiment_of, lively, pan, tiny_model

from sepconv_lab import KernelArchitecture
from sepconv_lab.checkpoints.model_files import save_model
from sepconv_lab.inference import export as writing
from sepconv_lab.train import build_module

PLUS_PLUS = {"delayed_padding": True, "input_norm": True, "network": True, "kernel_norm": True}
SIZES = [(1, 37, 53), (3, 128, 96), (1, 1, 131)]

WITHOUT_THE_PACKAGE = """
import sys, torch
program, cases = torch.export.load("model.pt2").module(), torch.load("cases.pt")
assert max((program(*frames) - expected).abs().max() for frames, expected in cases) < 1e-4
assert "sepconv_lab" not in sys.modules
"""


class OneLayer(KernelArchitecture):
    kernel_size = 3

    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Conv2d(6, 12, 3, padding=1)

    def analyse(self, frame0, frame1):
        return self.layer(torch.cat([frame0, frame1], 1)).sigmoid().chunk(4, 1)


def cases(model):
    pairs = [tuple(torch.rand(2, batch, 3, height, width)) for batch, height, width in SIZES]
    with torch.no_grad():
        return [(frames, model(*frames)) for frames in pairs]


@pytest.mark.parametrize(
    "settings", [PLUS_PLUS, {}, {"network": True}, {"delayed_padding": True, "size_multiple": 128}]
)
def test_the_exportable_form_is_the_model(settings, monkeypatch):
    model = lively(tiny_model(**settings))
    found = cases(model)
    monkeypatch.setattr(torch.compiler, "is_exporting", lambda: True)
    for frames, expected in found:
        torch.testing.assert_close(writing._AnySize(model)(*frames), expected, rtol=0, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [PLUS_PLUS, pytest.param({}, marks=pytest.mark.thorough)], ids=["sepconv_plus_plus", "sepconv"]
)
def test_onnx_serves_sizes_that_the_export_never_saw(lab, settings):
    onnxruntime = pytest.importorskip("onnxruntime")
    save_model(Path("model.ckpt"), model := lively(tiny_model(**settings)))
    lab("export", "model.ckpt", "-o", "model.onnx")
    session = onnxruntime.InferenceSession("model.onnx", providers=["CPUExecutionProvider"])
    assert session.get_inputs()[0].shape == ["batch", 3, "height", "width"]
    for (frame0, frame1), expected in cases(model):
        (found,) = session.run(["frame"], {"frame0": frame0.numpy(), "frame1": frame1.numpy()})
        assert abs(found - expected.numpy()).max() < 1e-4
    assert b"sepconv_lab/" not in Path("model.onnx").read_bytes()


@pytest.mark.thorough
def test_a_program_runs_without_the_package(lab):
    save_model(Path("model.ckpt"), model := OneLayer())  # Tracing a whole U-Net takes a minute, and ONNX has done it.
    lab("export", "model.ckpt", "-o", "model.pt2")
    torch.save(cases(model), "cases.pt")
    subprocess.run([sys.executable, "-c", WITHOUT_THE_PACKAGE], check=True)
    lab("task=evaluate", "method=external", "method.exported=model.pt2", "wandb.mode=disabled")


def test_a_wrong_export_never_appears(refused, monkeypatch):
    save_model(Path("model.ckpt"), model := lively(tiny_model()))
    Path("old.pt2").write_text("kept")
    monkeypatch.setattr(writing, "_trace", lambda _: None)
    monkeypatch.setattr(writing, "_write_program", lambda *_: lambda *frames: model(*frames) + 0.001)
    assert "off by 1.0e-03" in refused("export", "model.ckpt", "-o", "old.pt2", "--overwrite")
    assert (sorted(path.name for path in Path().iterdir()), Path("old.pt2").read_text()) == (
        ["model.ckpt", "old.pt2"],
        "kept",
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compact -o a.onnx", "motion prior"),
        ("compact -o a.bin", ".onnx or .pt2"),
        ("absent -o a.pt2", "no such file"),
        ("compact -o old.pt2", "--overwrite"),
    ],
)
def test_refusals(refused, arguments, message):
    Path("old.pt2").touch()
    assert message in refused("export", *arguments.split())


def architectures():
    return sorted(path.stem for path in (Path(__file__).parents[2] / "conf/architecture").glob("*.yaml"))


SLOW_TO_TRACE = ("adacof", "bmbc", "edsc", "edsc_m", "rife", "sepconv")  # From one to several minutes each.


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.thorough] * (name in SLOW_TO_TRACE)) for name in architectures()]
)
def test_every_architecture_exports_or_is_refused_as_documented(smoke, lab, refused, name):
    onnxruntime = pytest.importorskip("onnxruntime")
    model = lively(build_module(experiment_of("scale=smoke", f"architecture={name}")).model).eval()
    save_model(Path("model.ckpt"), model)
    obstacle = model.obstacle_to_export or model.obstacle_to_onnx
    if obstacle:
        assert obstacle in refused("export", "model.ckpt", "-o", "model.onnx")
        assert f"`{name}`" in (Path(__file__).parents[2] / "docs/machines.md").read_text().split("## Export")[1]
        return
    lab("export", "model.ckpt", "-o", "model.onnx")
    frame0, frame1 = (torch.from_numpy(frame).permute(2, 0, 1)[None] / 255 for frame in pan(0, 2, 90, 150))
    feed = {"frame0": frame0, "frame1": frame1}
    if model.takes_time:
        feed["t"] = torch.tensor([0.25])
    session = onnxruntime.InferenceSession("model.onnx", providers=["CPUExecutionProvider"])
    (found,) = session.run(["frame"], {key: value.contiguous().numpy() for key, value in feed.items()})
    with torch.no_grad():
        assert abs(found - model(**feed).numpy()).max() < 1e-4
