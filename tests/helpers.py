"""Files, servers and commands that tests in several folders need."""

import contextlib
import http.server
import json
import re
import subprocess
import sys
import threading
from pathlib import Path

import av
import numpy as np
import torch
from PIL import Image

from sepconv_lab.architectures.sepconv import SepConv
from sepconv_lab.checkpoints.model_config import ModelConfig
from sepconv_lab.nn.technique import built_in_techniques

EXAMPLES = Path(__file__).parents[1] / "examples"
FIXTURES = Path(__file__).parent / "fixtures"
UNSCORED = "benchmarks=[]"
COMMAND = [sys.executable, "-m", "sepconv_lab"]


def papers_model(**settings):
    """With techniques by their flags."""
    techniques = [each() for each in built_in_techniques() if settings.pop(each.name, False)]
    return ModelConfig(SepConv, settings, techniques).build()


def tiny_model(**settings):
    return papers_model(**{"width": 2, "kernel_size": 5, **settings})


def lively(model):
    """Random biases and slopes, so that no layer is idle and no symmetry holds by accident."""
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(0.02 * torch.randn_like(parameter))
    return model


def vgg_state(prefix="features."):
    generator = torch.Generator().manual_seed(1)
    shapes = {"0.weight": (64, 3, 3, 3), "0.bias": (64,), "2.weight": (64, 64, 3, 3), "2.bias": (64,)}
    return {prefix + key: 0.1 * torch.randn(shape, generator=generator) for key, shape in shapes.items()}


def texture(seed, height, width):
    """Smooth colour at two scales, [H, W, 3] uint8."""
    generator = np.random.default_rng(seed)
    layers = [generator.integers(0, 256, (height // cell + 2, width // cell + 2, 3), np.uint8) for cell in (24, 6)]
    coarse, fine = (
        np.asarray(Image.fromarray(each).resize((width, height), Image.Resampling.BICUBIC)) for each in layers
    )
    return (0.7 * coarse + 0.3 * fine).astype(np.uint8)


def pan(seed, count, height=48, width=64, step=2):
    wide = texture(seed, height, width + step * count)
    return [np.ascontiguousarray(wide[:, step * index : step * index + width]) for index in range(count)]


def save_image(path, pixels):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path)
    return path


def save_clip(path, frames, codec="ffv1", pixel_format="bgr0"):
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, 25)
        (stream.height, stream.width), stream.pix_fmt = frames[0].shape[:2], pixel_format
        for pixels in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        container.mux(stream.encode(None))
    return path


def save_triplet(folders, names, seed, size=(24, 32)):
    for folder, name, pixels in zip(folders, names, pan(seed, 3, *size), strict=True):
        save_image(folder / name, pixels)


def make_ucf101(root, count):
    for number in range(count):
        save_triplet(
            [root / "ucf101" / str(1 + 10 * number)] * 3, ["frame_00.png", "frame_01_gt.png", "frame_02.png"], number
        )
    return root


def make_vimeo(root, count=6, size=(24, 32)):
    entries = [f"{1 + number // 2:05}/{1 + number % 2:04}" for number in range(count)]
    for seed, entry in enumerate([*entries, "00099/0001"]):  # The last is in no list.
        save_triplet([root / "vimeo_triplet/sequences" / entry] * 3, ["im1.png", "im2.png", "im3.png"], seed, size)
    (root / "vimeo_triplet/tri_trainlist.txt").write_text("\n".join(entries[:-2]) + "\n")
    (root / "vimeo_triplet/tri_testlist.txt").write_text("\n".join(entries[-2:]) + "\n\n")
    return root


def read_json(path):
    return json.loads(Path(path).read_text())


def run_folders(root):
    return sorted(path.parent for path in Path(root).glob("*/run.json"))


def weights(folder):
    return torch.load(Path(folder) / "model.ckpt", weights_only=True)["state_dict"]


def run_command(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        timeout=600,
        **options,
    )


def read_wandb(folder):
    """What each offline W&B run under a folder wrote, from its own binary log, oldest first."""
    from wandb.proto.wandb_internal_pb2 import Record

    def items(updates):
        return {"/".join(item.nested_key) or item.key: json.loads(item.value_json) for item in updates}

    found = []
    for path in sorted(Path(folder).rglob("*.wandb"), key=lambda path: path.parent.name):
        run = {"history": [], "summary": {}, "artifacts": [], "files": path.parent / "files"}
        for record in map(Record.FromString, _log_records(path.read_bytes())):
            if record.HasField("run"):
                run |= {
                    "id": record.run.run_id,
                    "group": record.run.run_group,
                    "job_type": record.run.job_type,
                    "tags": list(record.run.tags),
                    "name": record.run.display_name,
                    "config": items(record.run.config.update),
                }
            run["history"] += [items(record.history.item)] if record.HasField("history") else []
            run["summary"] |= items(record.summary.update)
            run["artifacts"] += [record.artifact.type] if record.HasField("artifact") else []
            if record.HasField("exit"):
                run["exit"] = record.exit.exit_code
        found.append(run)
    return found


def wandb_table(run, key):
    """The rows of a table that an offline run logged last."""
    path = run["history"][-1][f"{key}/path"]
    table = read_json(run["files"] / path)
    return [dict(zip(table["columns"], row, strict=True)) for row in table["data"]]


def of_the_curves(row):
    """A row of W&B's history, without what only W&B is sent."""
    return {key: value for key, value in row.items() if not key.startswith(("speed/", "pictures/"))}


def _log_records(content):
    """LevelDB's log format: 32 KiB blocks of fragments, each with a 7-byte header, after 7 bytes of W&B's own."""
    position, record = 7, b""
    while position + 7 <= len(content):
        if (left := -position % 32768) and left < 7:
            position += left
            continue
        length, kind = int.from_bytes(content[position + 4 : position + 6], "little"), content[position + 6]
        record += content[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4) and position <= len(content):
            yield record
            record = b""


class FileHandler(http.server.BaseHTTPRequestHandler):
    """Serves `server.files`, with ranges. An int is a status, and `server.stop_after` drops the connection once."""

    def do_GET(self):
        content, server = self.server.files.get(self.path, 404), self.server
        if isinstance(content, int):
            self.send_error(content)
            return
        tag = f'"{hash(content)}"'
        wanted = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        partial = wanted and server.ranges and self.headers.get("If-Range", tag) == tag
        body = content[int(wanted[1]) : int(wanted[2] or len(content)) + 1] if partial else content
        self.send_response(206 if partial else 200)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", tag)
        self.end_headers()
        body, server.stop_after = body[: server.stop_after], None
        server.sent.append(len(body))
        with contextlib.suppress(ConnectionError):
            self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def serving(handler=FileHandler):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.files, server.sent, server.ranges, server.stop_after = {}, [], True, None
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def experiment_of(*overrides):
    from sepconv_lab.config.compose import compose
    from sepconv_lab.experiment.building import make_experiment
    from sepconv_lab.jobs.outcomes import Job

    config = compose(overrides)
    return make_experiment(Job(config, config.hydra).checked_config())


def loss_of(module, batch, one_sided=False):
    """The loss of one step, on a `Batch` or on [B, 3 frames, 3, H, W]."""
    from sepconv_lab.training.module import as_batch

    batch = as_batch(batch)
    return module.losses(module(batch), batch.target, one_sided)["loss"]


def validations(folder, key="validation/psnr"):
    return {point["step"]: point[key] for point in read_json(folder / "curves.json")["points"] if key in point}
