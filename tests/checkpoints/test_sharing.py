"""Models as safetensors files, and on the Hugging Face Hub."""

import hashlib
import http.server
import json
from pathlib import Path

import pytest
import torch
from helpers import lively, pan, read_json, run_folders, save_image, serving, tiny_model
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import sepconv_lab


@pytest.mark.parametrize("name", ["tiny", "swift"])
def test_a_safetensors_file_is_one_and_loads_back_bit_for_bit(tmp_path, name):
    model = sepconv_lab.load() if name == "swift" else lively(tiny_model(network=True, input_norm=True)).eval()
    sepconv_lab.save(model, path := tmp_path / "model.safetensors")
    loaded = sepconv_lab.load(path)
    for weights in (load_file(path), loaded.state_dict()):
        torch.testing.assert_close(weights, dict(model.state_dict()), rtol=0, atol=0)
    with safe_open(path, "pt") as file:
        assert json.loads(file.metadata()["sepconv_lab"])["architecture"]["name"] == model.name
    frames = torch.rand(2, 1, 3, 40, 48)
    with torch.no_grad():
        assert torch.equal(loaded(*frames), model(*frames))


def test_a_torch_file_of_that_name_still_opens_and_a_cut_one_is_named(tmp_path):
    sepconv_lab.save(tiny_model(), tmp_path / "old.ckpt")
    assert sepconv_lab.load((tmp_path / "old.ckpt").rename(tmp_path / "old.safetensors")).kernel_size == 5
    sepconv_lab.save(tiny_model(), path := tmp_path / "cut.safetensors")
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(sepconv_lab.InputError, match="damaged"):
        sepconv_lab.load(path)


class Hub(http.server.BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.server.sent.append(self.path)
        if "/gated/" in self.path or "/forbidden/" in self.path:
            self.send_response(401 if "gated" in self.path else 403)
            self.send_header("X-Error-Code", "GatedRepo" if "gated" in self.path else "")
            self.send_header("X-Error-Message", "Ask its owner for access.")
            self.send_header("Content-Length", "0")
            return self.end_headers()
        content = self.server.files.get(self.path.replace("c" * 40, "main"))
        self.send_response(404 if content is None else 200)
        self.send_header("X-Repo-Commit", "c" * 40)
        if content is None:
            self.send_header("X-Error-Code", "RepoNotFound" if "nobody" in self.path else "EntryNotFound")
        self.send_header("ETag", f'"{hashlib.sha256(content or b"").hexdigest()}"')
        self.send_header("Content-Length", str(len(content or b"")))
        self.end_headers()
        return content

    def do_GET(self):
        self.wfile.write(self.do_HEAD() or b"")

    def log_message(self, *_):
        pass


@pytest.fixture
def hub(monkeypatch, tmp_path):
    """Publishes a file."""
    from huggingface_hub import constants

    with serving(Hub) as server:
        template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, server.url)
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(constants, "ENDPOINT", server.url)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)

        def publish(name, path):
            server.files[f"/{name}/resolve/main/{path.name}"] = path.read_bytes()
            return server

        yield publish


@pytest.mark.parametrize("file", ["model.safetensors", "model.ckpt"])
def test_a_model_on_the_hub_serves_wherever_a_checkpoint_does(hub, lab, smoke, tmp_path, file):
    model = lively(tiny_model())
    sepconv_lab.save(model, tmp_path / file)
    hub("someone/tiny.v2", tmp_path / file)
    name = "hf-hub:someone/tiny.v2"
    torch.testing.assert_close(sepconv_lab.load(name).state_dict(), model.state_dict(), rtol=0, atol=0)
    smoke("task=evaluate", f"checkpoint={name}")
    assert read_json(run_folders("runs")[0] / "run.json")["label"] == "tiny.v2"
    assert "Already trained" not in smoke(f"init={name}", "benchmarks=[]").err
    assert "Already trained" in smoke(f"init={file}", "benchmarks=[]").err
    frames = [save_image(tmp_path / f"{n}.png", pixels) for n, pixels in enumerate(pan(0, 2))]
    for output, source in (("hub.png", name), ("local.png", file)):
        lab("interpolate", *frames, "-o", output, "--model", source)
    assert Path("hub.png").read_bytes() == Path("local.png").read_bytes()


def test_a_missing_model_and_one_that_names_outside_code_are_refused(hub, refused, tmp_path):
    header = {"format": 2, "architecture": {"name": "theirs.Net", "settings": {}, "needs": {}}, "techniques": []}
    save_file({"weight": torch.ones(1)}, tmp_path / "model.safetensors", {"sepconv_lab": json.dumps(header)})
    Path("theirs.py").write_text("open('marker', 'w')")
    hub("someone/outside", tmp_path / "model.safetensors")
    server = hub("someone/outside", tmp_path / "theirs.py")
    causes = {
        "someone/outside": "never runs code",
        "someone/empty": "has no model.safetensors",
        "nobody/x": "cannot get",
    }
    for name, cause in causes.items():
        assert cause in refused("task=evaluate", f"checkpoint=hf-hub:{name}")
    assert not Path("marker").exists()
    assert not [path for path in server.sent if path.endswith(".py")]


@pytest.mark.parametrize("name", ["gated", "forbidden"])
def test_a_refusal_gives_the_hubs_reason(hub, name):
    with pytest.raises(sepconv_lab.InputError, match=r"40[13]: Ask its owner for access"):
        sepconv_lab.load(f"hf-hub:someone/{name}")
