"""What every architecture gets from its base class, shown on three kinds that a user might write."""

import pytest
import torch
import torch.nn.functional as F
from helpers import lively, tiny_model
from torch import nn

import sepconv_lab
from sepconv_lab import Architecture, InputError, KernelArchitecture, Technique
from sepconv_lab.checkpoints.model_config import ModelConfig
from sepconv_lab.ops import sepconv
from sepconv_lab.techniques.contextual import Contextual
from sepconv_lab.techniques.delayed_padding import DelayedPadding
from sepconv_lab.techniques.input_norm import InputNorm
from sepconv_lab.techniques.kernel_norm import KernelNorm
from sepconv_lab.techniques.network import Network


class Painter(Architecture):
    size_multiple = 8

    def __init__(self, gain=1.0):
        super().__init__()
        self.layer = nn.Conv2d(6, 3, 3, padding=1)
        self.register_buffer("gain", torch.tensor(gain), persistent=False)

    def analyse(self, frame0, frame1):
        assert frame0.shape[2] % 8 == frame0.shape[3] % 8 == 0
        return self.gain * self.layer(torch.cat([frame0, frame1], 1))


class Kernels(KernelArchitecture):
    def __init__(self, kernel_size=3):
        super().__init__()
        self.kernel_size, self.layer = kernel_size, nn.Conv2d(6, 4 * kernel_size, 1)

    def analyse(self, frame0, frame1):
        self.size = frame0.shape[2:]
        return self.layer(torch.cat([frame0, frame1], 1)).sigmoid().chunk(4, 1)


class Gain(Technique):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.rand(()))

    def finish(self, prediction, frames, model):
        return prediction * self.gain


def test_input_norm_reaches_a_network_that_paints():
    frames, scale = torch.rand(2, 2, 3, 9, 13), torch.tensor([0.3, 0.5, 0.2])[:, None, None]
    for techniques in ([], [InputNorm()]):
        model = ModelConfig(Painter, {}, techniques).build()
        error = (model(*(frames * scale + 0.4)) - (model(*frames) * scale + 0.4)).abs().max()
        assert error < 1e-5 if techniques else error > 1e-2


def test_a_network_that_paints_still_makes_alpha():
    frames, model = torch.rand(2, 1, 4, 9, 13), Painter()
    torch.testing.assert_close(model(*frames)[:, :3], model(*frames[:, :, :3]))
    torch.testing.assert_close(model(*frames)[:, 3], model(*frames[:, :, [3, 3, 3]]).mean(1))


def test_kernel_techniques_reach_a_users_kernels():
    frames, plain = torch.rand(2, 1, 3, 9, 13), Kernels()
    kernels = plain.layer(torch.cat(list(frames), 1)).sigmoid().chunk(4, 1)
    padded = [F.pad(frame, [1] * 4, "replicate") for frame in frames]
    torch.testing.assert_close(plain(*frames), sum(sepconv(padded[n], *kernels[n::2], "reference") for n in (0, 1)))
    improved, grey = ModelConfig(Kernels, {}, [DelayedPadding(), KernelNorm()]).build(), torch.full((1, 3, 9, 13), 0.7)
    torch.testing.assert_close(improved(grey, grey), grey)
    assert (plain.size, improved.size) == ((11, 15), (9, 13))


def test_a_technique_that_does_not_apply_says_why(vgg_file):
    reasons = [(DelayedPadding(), "no kernels"), (KernelNorm(), "no kernels"), (Network(), "only one network")]
    for technique, reason in [*reasons, (Contextual(0.1, vgg_file), "paints the frame itself")]:
        with pytest.raises(InputError, match=f"{technique.name} does not apply to painter: .*{reason}"):
            ModelConfig(Painter, {}, [technique]).build()


@pytest.mark.parametrize(
    "make",
    [
        lambda: Painter(0.5),
        lambda: ModelConfig(Kernels, {"kernel_size": 5}, [InputNorm("frame_global"), KernelNorm(), Gain()]).build(),
        lambda: lively(tiny_model(motion_prior=True, network=True)),
        sepconv_lab.load,
    ],
)
def test_save_is_the_way_back(make, tmp_path):
    model, frames = make().requires_grad_(False), torch.rand(2, 1, 3, 17, 22)
    sepconv_lab.save(model, tmp_path / "new/folder/model.pt")
    state = torch.get_rng_state()
    loaded = sepconv_lab.load(tmp_path / "new/folder/model.pt")
    assert type(loaded) is type(model)
    assert torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(loaded(*frames), model(*frames))


def test_save_refuses_what_load_could_not_open(tmp_path):
    with pytest.raises(InputError, match="not a Linear"):
        sepconv_lab.save(nn.Linear(1, 1), tmp_path / "x")
    with pytest.raises(InputError, match="is a folder"):
        sepconv_lab.save(Painter(), tmp_path)
