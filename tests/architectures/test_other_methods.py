"""The other methods at small widths: training, strips, their files' faults, and their sweeps."""

import copy
import csv
import re
from pathlib import Path

import pytest
import torch
from helpers import lively, make_ucf101, read_json, run_folders
from omegaconf import OmegaConf

import sepconv_lab
from sepconv_lab.architectures import adacof, bmbc, cain, ctxsyn, dain, edsc, rife, softsplat
from sepconv_lab.checkpoints import released
from sepconv_lab.checkpoints.model_config import ModelConfig
from sepconv_lab.nn import fast_cpu
from sepconv_lab.nn.architecture import Release
from sepconv_lab.nn.batch import Batch
from sepconv_lab.techniques.kernel_norm import KernelNorm
from sepconv_lab.training.losses import expanded, laplacian, laplacian_pyramid

ALL = [
    adacof.AdaCoF,
    edsc.Edsc,
    edsc.EdscM,
    cain.Cain,
    softsplat.SoftSplat,
    ctxsyn.CtxSyn,
    bmbc.Bmbc,
    dain.Dain,
    rife.Rife,
]
UNUSED_LAYER = 66  # The weights of a layer that PWC-Net's files have and never use.


def name_of(architecture):
    return architecture.name


@pytest.fixture(scope="module")
def resnet_file(tmp_path_factory):
    from safetensors.torch import save_file

    save_file(
        {"conv1.weight": torch.randn(64, 3, 7, 7) / 10}, path := tmp_path_factory.mktemp("resnet") / "a.safetensors"
    )
    return path


@pytest.mark.parametrize(
    ("architecture", "count"),
    list(
        zip(
            ALL,
            [
                21843427,
                8945189,
                8950949,
                42780432,
                7668852,
                6504092,
                11014378 - UNUSED_LAYER,
                24031656 - UNUSED_LAYER,
                5664776,
            ],
            strict=True,
        )
    ),
)
def test_the_published_sizes(architecture, count):
    with torch.device("meta"):
        assert sum(each.numel() for each in architecture().parameters()) == count


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ALL, ids=name_of)
def test_each_takes_real_steps_with_its_own_loss(smoke, architecture, resnet_file):
    context = [f"architecture.context_weights={resnet_file}"] * architecture.takes("context_weights")
    settings = "benchmarks=[]", "trainer.max_steps=2", "batch_size=2", "validation_crops=1", "optimizer.name=soap"
    smoke(
        f"architecture={architecture.name}", *settings, *context, f"techniques.contextual={architecture.moves_pixels()}"
    )
    (folder,) = run_folders("runs")
    assert ("loss" in read_json(folder / "run.json")["identity"]) == (architecture.name not in ("cain", "rife"))
    model = sepconv_lab.load(folder)
    torch.manual_seed(0)
    start = architecture(**model.settings)
    moved = [
        not torch.equal(a, b) for a, b in zip(start.parameters(), model.parameters(), strict=True) if a.requires_grad
    ]
    assert sum(moved) > len(moved) / 2
    assert model(*torch.rand(2, 1, 4, 9, 35), 0.3 if model.takes_time else 0.5).shape == (1, 4, 9, 35)


def test_at_the_papers_scale_each_has_its_own_recipe_unless_the_command_says_otherwise(lab):
    def composed(*overrides):
        config = OmegaConf.create(lab("architecture=adacof", *overrides, "--cfg", "job").out)
        return config.crop, config.batch_size, config.optimizer.name, config.loss._target_.rpartition(".")[2]

    assert composed("scale=paper") == (256, 4, "adamax", "charbonnier")
    assert composed("scale=paper", "optimizer=soap", "loss=l1", "crop=64") == (64, 4, "soap", "l1")


@pytest.mark.parametrize("architecture", [adacof.AdaCoF, edsc.Edsc, cain.Cain, rife.Rife], ids=name_of)
def test_an_untrained_one_is_close_to_blending(architecture):
    frames = torch.nn.functional.interpolate(torch.rand(2, 3, 4, 4), scale_factor=16, mode="bilinear")[:, None]
    with torch.no_grad():
        assert (architecture(width=4)(*frames) - frames.mean(0))[..., 4:-4, 4:-4].abs().mean() < 0.02


def test_a_time_outside_the_frames_is_refused():
    for t, message in ((1.5, "from 0 to 1, not 1.5"), (torch.rand(3), "one for each of 1 pairs")):
        with pytest.raises(sepconv_lab.InputError, match=message):
            rife.Rife(2)(*torch.rand(2, 1, 3, 8, 8), t)


def test_the_folded_convolutions_are_the_plain_ones():
    for layer, inputs in ((edsc.Mixed(16, 32), 16), (rife.Doubling(16, 5), 16), (cain.Reflected(), 192)):
        features = torch.randn(1, inputs, 33, 34)
        with torch.no_grad():
            assert fast_cpu.suits_winograd(features, torch.empty(32))
            torch.testing.assert_close(
                layer(features), copy.deepcopy(layer).double()(features.double()).float(), atol=1e-4, rtol=0
            )


def test_normalised_kernels_keep_edscs_constant_images_even_at_the_border():
    model, grey = lively(ModelConfig(edsc.Edsc, {"width": 2}, [KernelNorm()]).build()), torch.full((1, 3, 9, 11), 0.7)
    torch.testing.assert_close(model.forward_batch(Batch(*torch.rand(2, 1, 3, 9, 11))).carry(grey, grey), grey)


def test_the_laplacian_levels_add_up_to_the_image():
    *details, image = laplacian_pyramid(original := torch.rand(1, 3, 37, 50))
    for detail in reversed(details):
        image = detail + expanded(image, detail)
    torch.testing.assert_close(image, original)
    flat = torch.zeros(1, 3, 64, 64)
    assert laplacian(flat + 1, flat).item() == pytest.approx(1 / 16)


def test_ctxsyn_takes_softsplats_flow_and_keeps_it(tmp_path, resnet_file):
    sepconv_lab.save(source := softsplat.SoftSplat(), tmp_path / "softsplat")
    model = ctxsyn.CtxSyn(2, flow_weights=tmp_path / "softsplat", context_weights=resnet_file)
    model.load_pretrained_parts()
    torch.testing.assert_close(model.flow.state_dict(), source.flow.state_dict())
    assert not any(each.requires_grad for part in (model.flow, model.context) for each in part.parameters())


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (
            {"state_dict": {"get_kernel.moduleConv1.0.weight": (32, 6, 3, 3)}},
            r"like AdaCoF, but lacks get_kernel.moduleConv1.0.bias",
        ),
        (
            {"model_state": {"moduleConv1.2.conv3x3.weight": (1,)}},
            r"like EDSC, but moduleConv1.2.conv3x3.weight is \[1\], not \[32, 8",
        ),
        ({"module.block0.conv0.0.0.weight": (96, 7, 3, 3)}, "like RIFE, but not 4.6, 4.25 or 4.26"),
        ({"moduleFlow.moduleFirst.moduleMain.0.bias": (128,)}, "like SoftSplat, but lacks netFlow"),
        ({"SFE_First.weight": (1,)}, "a part of BMBC: name the folder"),
        ({"flownets.conv1a.0.bias": (16,)}, r"like DAIN, but lacks flownets.* and \d+ more"),
        ({"features.0.weight": (1,)}, r"keys are unknown \(features.0.weight\)"),
    ],
)
def test_a_wrong_file_says_what_it_looks_like_and_what_is_missing(tmp_path, state, message):
    def filled(shapes):
        return {key: filled(each) if isinstance(each, dict) else torch.zeros(each) for key, each in shapes.items()}

    torch.save(filled(state), tmp_path / "file")
    with pytest.raises(sepconv_lab.InputError, match=message):
        sepconv_lab.load(tmp_path / "file")


@pytest.mark.slow
def test_names_download_or_give_directions_and_the_sweep_takes_what_is_at_hand(
    lab, refused, server, monkeypatch, tmp_path
):
    make_ucf101(tmp_path / "data", 1)
    scoring = "benchmarks=[ucf101]", "wandb.mode=disabled", "ensemble.size=1"
    line = refused("task=evaluate", "method=edsc", *scoring)
    assert re.search(r"EDSC_s_l1.ckpt from https://.* save it as .*edsc.pth", line)
    assert "architecture=ctxsyn" in refused("task=evaluate", "method=ctxsyn", *scoring)
    sepconv_lab.save(adacof.AdaCoF(2), "tiny.ckpt")
    server.files["/x"] = Path("tiny.ckpt").read_bytes()
    monkeypatch.setitem(adacof.AdaCoF.releases, "adacof", Release("AdaCoF", "", f"{server.url}/x"))
    monkeypatch.setattr(released, "kept_path", lambda name: tmp_path / f"{name}.pth")
    lab("task=evaluate", "method=adacof", *scoring)
    monkeypatch.setattr("sepconv_lab.report.build.compare", lambda *_: [])
    assert re.search(r"\nadacof +1 +[\d.]+ #", lab("+sweeps=methods", "checkpoint=tiny.ckpt", *scoring).out)
    assert len(server.sent) == 1


def test_the_table_of_methods_says_how_to_get_each_row_that_is_only_published(tmp_path):
    from fake_runs import fake_run

    from sepconv_lab.report.designs import build_tables
    from sepconv_lab.report.pooling import find_runs
    from sepconv_lab.report.sheets import sheets

    fake_run(tmp_path, [], 0, 30, label="dain")
    sheet = sheets(*build_tables(find_runs([tmp_path]), ["methods"]))[0]
    published = {row[0].removesuffix(" (published)") for row in sheet.rows if row[0].endswith("(published)")}
    assert len(published) == 9
    assert {note.partition(" has not been measured")[0] for note in sheet.notes} & published == published - {"DAIN"}


@pytest.mark.slow
def test_transfer_passes_over_what_does_not_apply_and_says_why(smoke, tmp_path):
    make_ucf101(tmp_path / "data", 2)
    chosen = "+only=nothing,delayed_padding,kernel_norm", "benchmarks=[ucf101]", "trainer.max_steps=1"
    out = smoke("+sweeps=transfer", *chosen).out
    assert [folder.name.partition("-")[0] for folder in run_folders("runs")] == [
        "adacof.baseline",
        "edsc.baseline",
        "edsc.only_kernel_norm",
    ]
    assert "No normalised kernels: its kernels add up to one already." in out
    with next(Path("runs/sweeps").glob("*/report.csv")).open(encoding="utf-8-sig") as file:
        assert [row["row"] for row in csv.DictReader(file) if row["gain"] and row["metric"] == "psnr"] == [
            "'+ normalised kernels"
        ]
