import io
import pickle
import runpy
import zipfile

import numpy as np
import pytest
import torch
from helpers import lively
from PIL import Image

import sepconv_lab
from sepconv_lab import InputError
from sepconv_lab.architectures.sepconv import SepConv
from sepconv_lab.checkpoints import model_files
from sepconv_lab.checkpoints.model_config import ModelConfig
from sepconv_lab.nn.architecture import Release
from sepconv_lab.techniques.input_norm import InputNorm
from sepconv_lab.techniques.network import Network
from sepconv_lab.utils import old_torch_files, tensor_files


@pytest.fixture(scope="module")
def reference(real_data):
    if not (folder := real_data.parent / "reference").is_dir():
        pytest.skip("no reference outputs beside SEPCONV_LAB_DATA")
    return folder


@pytest.mark.parametrize(
    ("name", "expected", "delayed", "prefix"),
    [
        ("resepconv", "resepconv", None, "module"),
        ("sepconv", "sepconv", None, "module"),
        ("sepconv", "sepconv.delayed_padding", True, "net"),
    ],
)
def test_released_files_give_the_authors_outputs(reference, tmp_path, name, expected, delayed, prefix):
    state = runpy.run_path(str(reference / "make_checkpoint.py"))["stand_in"](name)
    # The real files predate torch's zip format.
    torch.save(
        {key.replace("module", prefix): value for key, value in state.items()},
        tmp_path / "x",
        _use_new_zipfile_serialization=False,
    )
    frames = [
        torch.from_numpy(np.array(Image.open(reference / f"frame{n}.png"))).permute(2, 0, 1)[None] / 255 for n in (0, 1)
    ]
    found = sepconv_lab.load(tmp_path / "x", delayed_padding=delayed)(*frames)[0].numpy()
    assert np.abs(found - np.load(reference / f"{expected}.expected.npy")).max() < 1e-4


@pytest.fixture
def saved(tmp_path):
    model = lively(ModelConfig(SepConv, {"width": 2, "kernel_size": 5}, [InputNorm("frame_global"), Network()]).build())
    model_files.save_model(tmp_path / "model.ckpt", model)
    return model, tmp_path / "model.ckpt"


def test_a_model_comes_back_from_its_file_or_folder(saved):
    (model, path), frames = saved, torch.rand(2, 1, 3, 9, 9)
    for loaded in map(sepconv_lab.load, (str(path), path.parent)):
        assert not loaded.training
        torch.testing.assert_close(loaded(*frames), model(*frames))


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    with zipfile.ZipFile(path) as archive:
        largest = max(archive.infolist(), key=lambda member: member.file_size)
    content[largest.header_offset + largest.file_size // 2] ^= 1
    path.write_bytes(content)


def edit(path, change):
    change(content := torch.load(path, weights_only=True))
    torch.save(content, path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.unlink(), "no such file"),
        (lambda path: path.write_bytes(b""), "not a checkpoint"),
        (lambda path: path.write_text("<html>Forbidden</html>"), "not a checkpoint"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "not a checkpoint"),
        (flip_a_bit, "checksum"),
        (lambda path: torch.save(torch.zeros(1), path), "holds a Tensor"),
        (lambda path: torch.save({"weight": torch.zeros(1)}, path), "keys are unknown"),
        (lambda path: torch.save({"netInput.weight": torch.zeros(16, 3, 3, 3)}, path), "does not fit"),
        (lambda path: path.write_bytes(pickle.dumps(Touches(path.with_name("ran")))), "more than tensors"),
        (lambda path: edit(path, lambda content: content["sepconv_lab"].update(format=3)), "format 3.*upgrade"),
        (
            lambda path: edit(
                path, lambda content: content["sepconv_lab"]["architecture"]["settings"].update(width=4096)
            ),
            "does not fit",
        ),
    ],
)
def test_bad_files_are_refused_in_one_line(saved, damage, message):
    damage(path := saved[1])
    with pytest.raises(InputError, match=message) as caught:
        sepconv_lab.load(path)
    assert "\n" not in str(caught.value)
    assert not path.with_name("ran").exists()


def test_torchs_old_format_is_read_without_torch(tmp_path):
    def read(content, cut=0):
        torch.save(content, buffer := io.BytesIO(), _use_new_zipfile_serialization=False)
        data = buffer.getvalue()[: -cut or None]
        assert data.startswith(old_torch_files.MARK)
        return old_torch_files.read(io.BytesIO(data), len(data))

    whole = torch.rand(5, 7)
    content = torch.nn.BatchNorm2d(3).state_dict()
    content.update(view=whole[1:, ::2].T, whole=torch.nn.Parameter(whole), half=whole.half(), empty=torch.zeros(0))
    torch.testing.assert_close(read(content), content, rtol=0, atol=0)
    with pytest.raises(pickle.UnpicklingError, match="cut short"):
        read({"whole": whole}, cut=1)
    with pytest.raises(pickle.UnpicklingError, match="Path is not part of a tensor"):
        read({"path": tmp_path})


def test_an_archive_past_the_limit_is_refused_unopened(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "x", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data", bytes(2 << 20))
    monkeypatch.setattr(tensor_files, "MAX_CHECKPOINT_BYTES", 1 << 20)
    with pytest.raises(InputError, match="past the limit"):
        sepconv_lab.load(tmp_path / "x")


def test_a_released_model_is_downloaded_once_by_name(saved, server, monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("SEPCONV_LAB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setitem(SepConv.releases, "sepconv_l1", Release("SepConv", "", f"{server.url}/l1"))
    caplog.set_level("INFO", "sepconv_lab")
    server.files["/l1"] = b"<html>Sign in</html>"
    with pytest.raises(InputError, match="discarded"):
        sepconv_lab.load("sepconv_l1")
    server.files["/l1"] = saved[1].read_bytes()
    assert sepconv_lab.load("sepconv_l1").settings == sepconv_lab.load("sepconv_l1").settings == saved[0].settings
    assert len(server.sent) == 2
