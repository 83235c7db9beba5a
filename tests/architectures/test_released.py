"""The other methods against their authors' outputs, for mock weights with the released files' keys."""

import runpy

import numpy as np
import pytest
import torch
from PIL import Image

import sepconv_lab
from sepconv_lab.architectures import dain
from sepconv_lab.architectures.dain.model import _start, adapt
from sepconv_lab.ops.correlation import correlation
from sepconv_lab.ops.projection import project_flow
from sepconv_lab.ops.warp import warp


@pytest.fixture(scope="module")
def pages(real_data):
    if not (folder := real_data.parent / "architectures").is_dir():
        pytest.skip("no reference outputs beside SEPCONV_LAB_DATA")
    return folder


@pytest.fixture
def frames(pages):
    pixels = [np.array(Image.open(pages.parent / f"reference/frame{n}.png")) for n in (0, 1)]
    return torch.from_numpy(np.stack(pixels)).permute(0, 3, 1, 2)[:, None] / 255


def released(pages, name, tmp_path):
    stand_in = runpy.run_path(str(pages / "make_checkpoint.py"))["stand_in"]
    if name != "bmbc":
        torch.save(stand_in(name), tmp_path / "file")
        return sepconv_lab.load(tmp_path / "file")
    (tmp_path / "Weights").mkdir()
    for part, file in (("bmnet", "BMNet_weights"), ("dfnet", "DFNet_weights"), ("context", "context_layer")):
        torch.save(stand_in(f"bmbc.{part}"), tmp_path / f"Weights/{file}.pth", _use_new_zipfile_serialization=False)
    return sepconv_lab.load(tmp_path)


def errors(pages, name, found):
    return np.abs(found[0].numpy() - np.load(pages / f"{name}.expected.npy"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "t", "shares_within"),
    [
        ("adacof", 0.5, {1e-4: 0.995}),
        ("adacof_plus", 0.5, {1e-4: 0.995}),
        ("edsc", 0.5, {1e-4: 0.995}),
        ("edsc_m", 0.3, {1e-4: 0.995}),
        ("cain", 0.5, {1e-4: 1}),
        ("softsplat", 0.3, {3e-5: 0.99, 1e-3: 1}),
        ("bmbc", 0.3, {1e-4: 1}),
        ("dain", 0.5, {1e-4: 0.8}),
        ("rife_4_25", 0.3, {2e-4: 1}),
        ("rife_4_6", 0.3, {2e-4: 1}),
    ],
)
def test_it_gives_its_authors_output(pages, frames, tmp_path, name, t, shares_within):
    model = released(pages, name, tmp_path)
    found = {name: model(*frames, t)}
    if name in ("adacof", "edsc"):
        found[f"{name}.crop"] = model(*frames[..., :64, :96])
    if name.startswith("rife"):
        model.scale = 0.5
        found[f"{name}.scale_half"] = model(*frames, t)
    for case, frame in found.items():
        for bound, share in shares_within.items():
            assert (errors(pages, case, frame) <= bound).mean() >= share, case
    if isinstance(model, dain.Dain):
        parts, padded = np.load(pages / "dain.parts.npz"), [model.padded(each) for each in frames]
        features, kernels = list(map(model.flow.features, padded)), model.filters(torch.cat(padded, 1))
        for n in (0, 1):
            np.testing.assert_allclose(model.flow(features[n], features[1 - n], _start), parts[f"flow{n}"], atol=1e-4)
            np.testing.assert_allclose(model.depth(padded[n])[..., ::8, ::8], parts[f"L{n}"], atol=1e-4)
            np.testing.assert_allclose(kernels[n][..., ::8, ::8], parts[f"K{n}"], atol=1e-4)


def test_dains_operators_on_their_corner_cases(pages):
    parts = {key: torch.from_numpy(value) for key, value in np.load(pages / "dain.parts.npz").items()}
    found = {
        "cost": torch.nn.functional.leaky_relu(correlation(parts["cost_A"], parts["cost_Z"]), 0.1),
        "warp": warp(parts["warp_Z"], parts["warp_F"], "zeros", 0.9999),
        "project": project_flow(parts["project_F"], parts["project_w"]),
        "adapt": adapt(parts["adapt_I"], parts["adapt_P"], parts["adapt_K"]),
    }
    torch.testing.assert_close(found, {name: parts[f"{name}_out"] for name in found}, atol=1e-4, rtol=0)
