"""Whatever is changed in a model, and however, the frame that is trained is the frame that is scored and converted."""

import copy
import functools
import inspect
import random
import sys

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from helpers import lively, pan, tiny_model
from torch import nn

import sepconv_lab
from sepconv_lab import Architecture, InputError, KernelArchitecture, SepConv, Technique
from sepconv_lab.architectures import (
    adacof,
    bmbc,
    cain,
    crisp,
    ctxsyn,
    dain,
    edsc,
    motion_prior,
    rife,
    softsplat,
    swift,
)
from sepconv_lab.data.triplets import to_floats
from sepconv_lab.motion.alignment import AlignedCrops, Alignment
from sepconv_lab.motion.architecture import MotionArchitecture
from sepconv_lab.nn import strips
from sepconv_lab.nn.batch import Batch
from sepconv_lab.nn.component import defined, is_built_in
from sepconv_lab.nn.technique import assemble
from sepconv_lab.ops import synthesize
from sepconv_lab.techniques.kernel_norm import KernelNorm
from sepconv_lab.training import SepConvModule, TripletDataModule

ARCHITECTURES = {
    "sepconv": (SepConv, {"kernel_size": 5}),
    "improved": (SepConv, {"kernel_size": 5, "improved": True}),
    "motion_prior": (motion_prior.MotionPrior, {"kernel_size": 5, "improved": True}),
    **{cls.name: (cls, {}) for cls in (crisp.Crisp, swift.Swift, edsc.Edsc, edsc.EdscM, adacof.AdaCoF, cain.Cain)},
    **{cls.name: (cls, {}) for cls in (rife.Rife, softsplat.SoftSplat, ctxsyn.CtxSyn, bmbc.Bmbc, dain.Dain)},
}
WAYS = ("subclass", "wrap", "patch")
SIZE = 40, 24


def blurred(maps, reach=1):
    """Down the rows, which is the way that strips are cut."""
    padded = F.pad(maps, (0, 0, reach, reach), mode="replicate")
    return F.avg_pool2d(padded, (2 * reach + 1, 1), stride=1)


def changed(value):
    """Every picture in it is changed by its neighbours, and by the whole frame."""
    if isinstance(value, torch.Tensor):
        if value.ndim != 4 or not value.is_floating_point():
            return value
        return 0.9 * blurred(value) + 0.2 * value.mean((2, 3), keepdim=True)
    if hasattr(value, "_make"):
        return value._make(map(changed, value))
    return list(map(changed, value)) if isinstance(value, list | tuple) else value


def hooks_of(architecture):
    hooks = ["analyse", "synthesise", "finish"]
    hooks += ["prepare"] * architecture.network_sees_frames
    return hooks + ["adjust_kernels"] * issubclass(architecture, KernelArchitecture)


def edit(function):
    if function.__name__ == "prepare":  # A small new network hardly responds to its inputs.
        return lambda *arguments: [30 * (0.5 - frame) for frame in changed(function(*arguments))]
    return lambda *arguments, **named: changed(function(*arguments, **named))


class Idle(Technique):
    def attach(self, model):
        """So that it is part of the model."""


def edited_model(name, hook, way, monkeypatch):
    """With no hook, the model that the edits start from."""
    architecture, settings = ARCHITECTURES[name]
    is_models = hook in ("analyse", "synthesise")
    owner = architecture if is_models else Idle
    technique = Idle()
    if way == "patch":
        monkeypatch.setattr(owner, hook, edit(getattr(owner, hook)))
    elif way == "subclass" and is_models:
        subclass = type("Edited", (owner,), {hook: edit(getattr(owner, hook))})
        technique.adapt = lambda _, settings: (subclass, settings)
    elif way == "subclass":
        technique = type("Edited", (owner,), {hook: edit(getattr(owner, hook))})()
    elif way == "wrap" and is_models:
        technique.attach = lambda model: setattr(model, hook, edit(getattr(model, hook)))
    elif way == "wrap":
        setattr(technique, hook, edit(getattr(technique, hook)))
    torch.manual_seed(0)
    return lively(assemble(architecture, {"width": 2, **settings}, [technique])).eval()


def trained_frame(model, frame0, frame1):
    """As the module makes it for a loss. A model with the motion prior is given aligned crops, as in training."""
    batch = Batch(frame0, frame1)
    if isinstance(model, MotionArchitecture):
        motion = model.estimate_motion(frame0, frame1)
        region = Alignment.at(motion[0].scene if isinstance(motion, list) else motion, 0.5)
        inputs = model.crop_alignment()[1](region)
        batch.motion = AlignedCrops(inputs, region.warp())
    prediction = SepConvModule(model)(batch).prediction
    assert prediction.requires_grad
    return prediction.detach()


@functools.cache
def unedited_frame(name):
    with torch.no_grad():
        return edited_model(name, None, None, None)(*footage()[1])


@functools.cache
def footage():
    pixels = [frame.astype(np.uint16) * 257 for frame in pan(3, 2, *SIZE)]
    return pixels, to_floats(np.stack(pan(3, 2, *SIZE)))[:, None]


def cases():
    """The paper's model is edited in every way. Each other one is edited in every way by the slow tests."""
    for name, (architecture, _) in ARCHITECTURES.items():
        for hook in hooks_of(architecture):
            quick_way = random.Random(f"{name} {hook}").choice(WAYS)
            for way in WAYS:
                is_quick = architecture is SepConv or way == quick_way
                yield pytest.param(name, hook, way, marks=() if is_quick else pytest.mark.slow)


def test_every_built_in_architecture_is_among_the_cases():
    built_in = {cls for cls in defined(Architecture) if is_built_in(cls) and cls.builds_on_meta}
    assert built_in == {architecture for architecture, _ in ARCHITECTURES.values()}


@pytest.mark.parametrize(("name", "hook", "way"), list(cases()))
def test_an_edit_gives_the_same_frame_in_training_scoring_strips_and_video(name, hook, way, monkeypatch):
    # On whole frames, `crisp` and `swift` sample once for candidates that nearly agree. No hook is passed over.
    monkeypatch.setattr(crisp.scene.Scene, "merging", 0.0)
    pixels, frames = footage()
    unedited = unedited_frame(name)
    model = edited_model(name, hook, way, monkeypatch)
    trained = trained_frame(model, *frames)
    rounding = 1e-4 * max(1, trained.abs().max())
    assert (trained - unedited).abs().max() > 3 * rounding

    with torch.no_grad():
        assert (model(*frames) - trained).abs().max() < rounding
        model.strip_rows = 8
        assert (model(*frames) - trained).abs().max() < rounding
    options = {"device": "cpu", "precision": "float32", "detect_cuts": False, "grain": "off"}
    converted = list(sepconv_lab.interpolate_frames(pixels, model=model, **options))[1]
    np.testing.assert_allclose(converted / 65535, trained[0].clamp(0, 1).permute(1, 2, 0), atol=float(rounding), rtol=0)


@pytest.fixture
def strips_made(monkeypatch):
    """For each frame or map that could have been made in strips, whether it was."""
    found, real = [], strips.in_strips.__code__

    def spy(frame, event, _):
        if event == "call" and frame.f_code is real:
            found.append(frame.f_locals["height"] > frame.f_locals["step"])

    sys.setprofile(spy)
    yield found
    sys.setprofile(None)


class Blurring(Technique):
    def __init__(self, reach, states_it=False):
        super().__init__()
        self.reach = reach
        self.kernel_reach = reach if states_it else None
        self.heights = []

    def adjust_kernels(self, kernels):
        self.heights.append(kernels[0].shape[2])
        return [blurred(kernel, self.reach) for kernel in kernels]


@pytest.mark.parametrize("name", ["sepconv", "improved", "motion_prior", "crisp"])
@pytest.mark.parametrize(("reach", "states_it"), [(0, True), (21, True), (8, False)])
def test_a_hook_is_given_strips_only_if_it_states_its_reach(name, reach, states_it):
    architecture, settings = ARCHITECTURES[name]
    model = lively(assemble(architecture, {"width": 4, **settings}, [technique := Blurring(reach, states_it)]))
    frames = to_floats(np.stack(pan(1, 2, 300, 20)))[:, None]
    whole = model(*frames)
    technique.heights.clear()
    model.requires_grad_(False).strip_rows = 32
    torch.testing.assert_close(model(*frames), whole, atol=1e-5, rtol=0)
    assert (max(technique.heights) < 300) == states_it


GLOBAL_HOOKS = {
    "maximum": lambda kernel: torch.where(kernel >= 0.9999 * kernel.amax((2, 3), keepdim=True), 0.0, kernel),
    "mean": lambda kernel: kernel + 0.1 * kernel.mean((2, 3), keepdim=True),
    "height": lambda kernel: kernel if kernel.shape[2] < 400 else 0.9 * kernel,
}


@pytest.mark.parametrize("size", [(480, 640), pytest.param((1080, 1920), marks=pytest.mark.slow)])
@pytest.mark.parametrize("hook", GLOBAL_HOOKS)
def test_a_hook_on_the_whole_frame_is_scored_as_it_is_trained(hook, size):
    technique = Idle()
    technique.adjust_kernels = lambda kernels: list(map(GLOBAL_HOOKS[hook], kernels))
    model = assemble(SepConv, {"width": 2, "kernel_size": 3, "improved": True}, [technique])
    frames = torch.rand(2, 1, 3, *size)
    trained = trained_frame(model, *frames)
    with torch.no_grad():
        torch.testing.assert_close(model(*frames), trained, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["sepconv", "improved", "adacof", "edsc_m", "bmbc", "dain", "crisp"])
def test_an_unedited_model_is_made_in_strips(name, strips_made):
    model, frames = edited_model(name, None, None, None).requires_grad_(False), torch.rand(2, 1, 3, 150, 20)
    whole = model(*frames)
    strips_made.clear()
    model.strip_rows = 32
    torch.testing.assert_close(model(*frames), whole, atol=1e-4, rtol=0)
    assert any(strips_made)


def test_an_edit_to_the_packages_own_network_gets_whole_frames(monkeypatch, strips_made):
    monkeypatch.setattr(strips, "package_edits", lambda: {"architectures/sepconv/network.py": "0"})
    model = tiny_model(network=True).requires_grad_(False)
    model.strip_rows = 8
    model(*torch.rand(2, 1, 3, 40, 12))
    assert not any(strips_made)


def test_the_heads_run_four_calls_below_forward_batch():
    model, callers = tiny_model(network=True), []
    model.network.heads[0][0].register_forward_hook(
        lambda *_: callers.extend(call.function for call in inspect.stack())
    )
    model(*torch.rand(2, 1, 3, 8, 8))
    assert callers[callers.index("kernels") :][:5] == ["kernels", "analyse", "plan", "run_batch", "forward_batch"]


HEAD_EDITS = {
    "deeper": lambda width: nn.Sequential(*(nn.Conv2d(width, width, 3, padding=1) for _ in range(3))),
    "dilated": lambda width: nn.Conv2d(width, width, 3, padding=9, dilation=9),
    "normalised": lambda width: nn.GroupNorm(1, width),
}


@pytest.mark.parametrize("flags", [{}, {"network": True}, {"network": True, "delayed_padding": True}], ids=str)
@pytest.mark.parametrize("layer", HEAD_EDITS.values(), ids=HEAD_EDITS)
def test_an_edit_to_the_heads_is_right_in_strips(flags, layer):
    model, frames = lively(tiny_model(width=4, **flags)), to_floats(np.stack(pan(1, 2, 120, 20)))[:, None]
    for head in model.network.heads:
        head.insert(0, layer(8))
    whole = model(*frames)
    model.requires_grad_(False).strip_rows = 16
    torch.testing.assert_close(model(*frames), whole, atol=1e-5, rtol=0)


def test_an_activation_that_is_wrapped_or_subclassed_is_never_fused_away():
    model, frames = lively(tiny_model(width=16, network=True)), torch.rand(2, 1, 3, 64, 64)
    for head in model.network.heads:
        head[1].forward = torch.tanh
    model.network.decoder[-1][3].__class__ = type("Sine", (type(head[1]),), {"forward": lambda _, x: x.sin()})
    exact = copy.deepcopy(model).double()  # It takes torch's own layers.
    with torch.no_grad():
        torch.testing.assert_close(model(*frames), exact(*frames.double()).float(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["sepconv", "improved"])
def test_the_kernels_are_those_that_the_model_applies(name):
    architecture, settings = ARCHITECTURES[name]
    model = lively(assemble(architecture, {"width": 2, **settings}, [Blurring(2), KernelNorm()]))
    frames = torch.rand(2, 2, 3, 19, 30)
    kernels = model.kernels(*frames)
    assert type(kernels) is list and [kernel.shape for kernel in kernels] == [(2, 5, 19, 30)] * 4
    made = synthesize(list(frames), kernels[:2], kernels[2:], normalize=True, backend="reference")
    torch.testing.assert_close(made, model(*frames))


@pytest.mark.parametrize("name", ["compact", "crisp", "swift"])
def test_a_built_in_models_kernels_have_the_frames_size_and_go_through_the_hook(name, monkeypatch):
    monkeypatch.setattr(swift.model, "_MOST_PIXELS", 500)  # So that it works on reduced frames.
    model, frames = sepconv_lab.load(name), torch.rand(2, 2, 3, 37, 45)
    before = model.kernels(*frames, 0.3)
    assert [kernel.shape for kernel in before] == [(2, model.kernel_size, 37, 45)] * 4
    technique = Idle()
    technique.adjust_kernels = lambda kernels: [2 * kernel for kernel in kernels]
    technique.add_to(model)
    torch.testing.assert_close(model.kernels(*frames, 0.3), [2 * kernel for kernel in before])


@pytest.mark.parametrize(("architecture", "hook"), [(rife.Rife, "adjust_kernels"), (crisp.Crisp, "prepare")])
def test_a_hook_that_would_never_be_called_is_refused(architecture, hook):
    technique = type("Unheard", (Technique,), {hook: edit(getattr(Technique, hook))})()
    with pytest.raises(InputError, match=f"unheard does not apply to {architecture.name}"):
        SepConvModule(architecture(width=2), [technique])


@pytest.mark.parametrize("way", [*WAYS, "hook"])
def test_a_change_to_forward_alone_is_refused(way, monkeypatch):
    model = tiny_model()
    if way == "subclass":
        model.__class__ = type("Edited", (SepConv,), {"forward": edit(SepConv.forward)})
    elif way == "wrap":
        model.forward = edit(model.forward)
    elif way == "patch":
        monkeypatch.setattr(Architecture, "forward", edit(Architecture.forward))
    else:
        model.register_forward_hook(lambda _, __, frame: changed(frame))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = pl.Trainer(accelerator="cpu", max_steps=1, num_sanity_val_steps=0, **quiet)
    with pytest.raises(InputError, match="scored and never trained"):
        trainer.fit(SepConvModule(model), TripletDataModule(crop=16, validation_crops=0))
