"""A user's architecture, technique, loss, optimiser, data set and metric, through the command line."""

import csv
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import make_ucf101, pan, read_json, run_command, run_folders, save_clip, weights

import sepconv_lab
from sepconv_lab.media.video import decode_rgb

UNSCORED = "benchmarks=[]"
EVERYTHING = "architecture=tiny_flow", "+technique=high_pass", "loss=pseudo_huber", "optimizer=radam", "data=arrays"


def make_arrays(count=4):
    Path("data/arrays").mkdir(parents=True)
    for seed in range(count):
        np.save(f"data/arrays/{seed}.npy", np.stack(pan(seed, 4, 20, 24)))


def rows_of(path):
    with Path(path).open(encoding="utf-8-sig") as file:
        return {(row["row"].lstrip("'"), row["metric"]): row for row in csv.DictReader(file)}


def test_all_six_together_and_then_their_checkpoint_elsewhere(smoke, lab, refused, own, tmp_path):
    make_arrays()
    done = smoke(*EVERYTHING, "+ablation=baseline", "techniques.contextual=true", "metrics=[worst_patch]", own())
    assert "3 items of Arrays, and 1 for validation" in done.err
    (folder,) = run_folders("runs")
    assert folder.name.startswith("tiny_flow.only_contextual.high_pass-arrays-w2-seed0-")
    identity, scores = read_json(folder / "run.json")["identity"], read_json(folder / "results.json")
    assert (identity["optimizer"]["name"], identity["optimizer"]["betas"]) == ("radam", [0.9, 0.99])
    assert (identity["high_pass"]["radius"], identity["loss"]["epsilon"], identity["model"]) == (4, 0.001, {"width": 2})
    assert f"{scores['benchmarks']['synthetic']['worst_patch']:.4f}" in done.out

    save_clip(tmp_path / "in.mkv", pan(0, 3, 22, 26))
    convert = "interpolate", "in.mkv", "-o", "out.mkv", "--model", folder, "--fps", "75"
    own()
    assert "needs the technique 'high_pass.HighPass', and a checkpoint never runs code" in refused(*convert)
    assert not {"tiny_flow", "high_pass"} & set(sys.modules)
    lab(*convert, "--plugin", "mine/tiny_flow.py", "--plugin", "mine/high_pass.py")
    assert len(list(decode_rgb(tmp_path / "out.mkv"))) == 9
    smoke("task=evaluate", f"checkpoint={folder}", *EVERYTHING[:2], own())
    assert read_json(next(Path("runs").glob("evaluate-*/results.json")))["benchmarks"]["synthetic"][
        "psnr"
    ] == pytest.approx(scores["benchmarks"]["synthetic"]["psnr"])


@pytest.mark.thorough
def test_two_processes_give_the_weights_of_one(smoke, own):
    make_arrays()
    settings = *EVERYTHING, UNSCORED, own()
    smoke(*settings)
    done = run_command(
        "scale=smoke", "wandb.mode=disabled", "trainer.devices=2", "trainer.accelerator=cpu", "run_root=two", *settings
    )
    assert done.returncode == 0, done.stderr
    (one,), (two,) = run_folders("runs"), run_folders("two")
    assert one.name == two.name
    torch.testing.assert_close(weights(one), weights(two), rtol=0, atol=1e-6)


@pytest.mark.thorough
def test_an_architecture_that_takes_a_time_exports_with_it(lab, own):
    import onnxruntime

    own()
    sys.path.append("mine")
    from tiny_flow import TinyFlow

    sepconv_lab.save(model := TinyFlow(2, 1).requires_grad_(False), "x.ckpt")
    lab("export", "x.ckpt", "-o", "x.onnx")
    frames = torch.rand(2, 1, 3, 21, 30)
    inputs = {"frame0": frames[0].numpy(), "frame1": frames[1].numpy(), "t": np.float32([0.8])}
    np.testing.assert_allclose(
        onnxruntime.InferenceSession("x.onnx").run(None, inputs)[0], model(*frames, 0.8), atol=1e-4
    )


def test_an_edit_to_a_users_code_or_to_what_it_imports_is_a_new_run(smoke, own):
    loss = "from scaling import FACTOR\ndef pseudo_huber(a, b, epsilon):\n    return FACTOR * (a - b).{}().mean()\n"
    edits = [
        ({"pseudo_huber.py": loss.format("abs"), "scaling.py": "FACTOR = 1"}, 1),
        ({"unrelated.py": "x = 1", "pseudo_huber.py": loss.format("abs").replace("\n", "\r\n")}, 1),
        ({"pseudo_huber.py": loss.format("square")}, 2),
        ({"scaling.py": "FACTOR = 2"}, 3),
    ]
    for files, count in edits:
        smoke("loss=pseudo_huber", UNSCORED, "trainer.max_steps=1", own(files))
        assert len(run_folders("runs")) == count


@pytest.mark.slow
def test_a_technique_with_a_setting_has_one_table_and_its_row(smoke, lab, own, tmp_path):
    make_ucf101(tmp_path / "data", 2)
    swept = "techniques.high_pass=false,true", "techniques.delayed_padding=false,true", "trainer.max_steps=1"
    out = smoke("-m", "+technique=high_pass", *swept, "table=factorial", "benchmarks=[ucf101]", own()).out
    assert out.count("All mixes of techniques") == 1
    assert rows_of(next(Path("runs/sweeps").glob("*/report.csv")))["effect: high-pass inputs", "psnr"]["gain"]
    lab("report", "runs", "--table", "ablation", "--pictures", "0")
    rows = rows_of("report/report.csv")
    row, before = rows["+ high-pass inputs, on delayed padding", "psnr"], rows["+ delayed padding", "psnr"]
    assert float(row["gain"]) == pytest.approx(float(row["value"]) - float(before["value"]))


NET = """
import torch, sepconv_lab
class Net(sepconv_lab.Architecture):
    def __init__(self, depth: int = 1):
        super().__init__()
        self.layer = torch.nn.Conv2d({inputs}, 3, 1)
    def analyse(self, a, b):
        return {result}
"""
GOOD = {"inputs": 3, "result": "self.layer(a)"}


@pytest.mark.parametrize(
    ("code", "setting", "message"),
    [
        (
            NET.format(**GOOD),
            "architecture.dept=2",
            r"net\.yaml: architecture\.dept is unknown to net\.Net: did you mean depth",
        ),
        (
            NET.format(**GOOD),
            "architecture.depth=deep",
            r"net\.yaml: architecture\.depth=deep: should be a valid integer",
        ),
        (NET.format(**GOOD), "techniques.kernel_norm=true", "kernel_norm does not apply to net: it has no kernels"),
        (NET.format(**GOOD), "model.kernel_size=7", "no effect: net takes no kernel_size"),
        (NET.format(**GOOD), "freeze=[layr]", "no such part; it has layer"),
        (NET.format(**GOOD), "freeze=[layer]", "leaves nothing to train"),
        (NET.format(**GOOD | {"inputs": 5}), "seed=0", r"net\.yaml: architecture: .*net\.py, line 7: RuntimeError"),
        (
            NET.format(**GOOD | {"result": "self.layer(a)[:, :1]"}),
            "seed=0",
            r"must make a tensor of shape \(\d, 3, 16, 16",
        ),
        (NET.format(**GOOD | {"result": "self.layer(a).view(-1, 3, 16, 16)"}), "seed=0", "on frames of 53x37.*line 7"),
        (NET.format(**GOOD | {"result": "self.layer(a) +"}), "seed=0", r"net\.py, line 7: SyntaxError"),
        ("import absent_library", "seed=0", r"net\.py, line 1: .*No module named 'absent_library'"),
        ("class Net: ...", "seed=0", r"must be a subclass of sepconv_lab\.Architecture"),
        ("class Nett: ...", "seed=0", r"net defines no Net"),
    ],
    ids=lambda value: value[-24:].strip(),
)
def test_a_mistake_in_an_architecture_is_named_before_training(refused, own, code, setting, message):
    flag = own({"net.py": code, "architecture/net.yaml": "_target_: net.Net"})
    assert re.search(message, refused("scale=smoke", "architecture=net", setting, flag))
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("files", "setting", "message"),
    [
        (
            {"pseudo_huber.py": "def pseudo_huber(a, b, epsilon): return a - b"},
            "loss=pseudo_huber",
            "loss: .*one number",
        ),
        (
            {"loss/x.yaml": "_target_: nowhere.f"},
            "loss=x",
            r"x\.yaml: loss\._target_=nowhere\.f: there is no nowhere\.py",
        ),
        ({"loss/x.yaml": "epsilon: 1"}, "loss=x", r"loss\._target_ is not set"),
        (
            {"optimizer/x.yaml": "_target_: torch.optim.SGD\nmomentum: -1"},
            "optimizer=x",
            "optimizer: .*Invalid momentum",
        ),
        ({"metric/x.yaml": "_target_: worst_patch.WorstPatch"}, "metrics=[x]", r"x\.side is not set"),
        ({"metric/x.yaml": "_target_: worst_patch.WorstPatch\nside: 0"}, "metrics=[x]", r"worst_patch\.py, line 14"),
        (
            {},
            "metrics=[lpip]",
            "choose from psnr, ssim, ie, mae, border_psnr, interior_psnr, lpips, ssim_3d, worst_patch",
        ),
        ({}, "data=arrays", r"arrays\.yaml: data: it has no items"),
        ({"experiment/x.yaml": "seed: 1"}, "+experiment=x", r"experiment/x\.yaml .* `# @package _global_`"),
        ({"technique/x.yaml": "techniques: {x: true}"}, "+technique=x", "# @package _global_"),
        ({"technique/x.yaml": "# @package _global_\ntechniques: {x: true}"}, "+technique=x", r"x\._target_ is missing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_in_another_part_is_named_before_training(refused, own, files, setting, message):
    assert re.search(message, refused("scale=smoke", setting, own(files)))
    assert not Path("runs").exists()


def test_a_users_data_counts_by_its_content_and_must_hold_still():
    from sepconv_lab.data.user_training import user_data

    clips = [np.stack(pan(seed, 3)) for seed in range(3)]
    as_tensors = [torch.from_numpy(each).permute(0, 3, 1, 2) / 255 for each in clips]
    first, same, other = (user_data(each, 16, 0.3, "").fingerprint for each in (clips, as_tensors, clips[::-1]))
    assert first == same != other
    with pytest.raises(sepconv_lab.InputError, match=r"floats in 0\.\.1"):
        user_data([255 * each for each in as_tensors], 16, 0, "")

    class Augmented(list):
        def __getitem__(self, index):
            return torch.rand(3, 3, 16, 16)

    with pytest.raises(sepconv_lab.InputError, match="the same each time"):
        user_data(Augmented(clips), 16, 0, "")


TEACHER = """
import sepconv_lab
class Distil(sepconv_lab.Technique):
    def __init__(self, teachers):
        super().__init__()
    def loss(self, attempt, truth): return 0.0
"""


@pytest.mark.parametrize(
    ("setting", "file"), [("t.ckpt", "t.ckpt"), ("[{a: t.ckpt}]", "t.ckpt"), ("run", "run/model.ckpt")]
)
def test_a_file_that_an_argument_names_is_part_of_the_run(smoke, own, setting, file):
    section = (
        f"# @package _global_\ntechniques: {{distil: true}}\ndistil: {{_target_: distil.Distil, teachers: {setting}}}"
    )
    flag = own({"distil.py": TEACHER, "technique/distil.yaml": section})
    Path("run").mkdir()
    for content, count in (("one", 1), ("one", 1), ("two", 2)):
        Path(file).write_text(content)
        smoke("+technique=distil", "benchmarks=[]", "trainer.max_steps=1", flag)
        assert len(run_folders("runs")) == count


def test_an_rgb_residual_and_items_that_are_dictionaries_are_explained(refused, own, vgg_file):
    code = """
    import torch, sepconv_lab
    class Net(sepconv_lab.Architecture):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Conv2d(3, 3, 1)
        def analyse(self, a, b): return self.layer(a)
        def synthesise(self, plan, a, b): return (a + b) / 2 + plan
    def items(): return [{"first": 0, "last": 1}] * 4
    """
    flag = own({"net.py": code, "architecture/net.yaml": "_target_: net.Net", "data/d.yaml": "_target_: net.items"})
    assert "RGB residual" in refused("architecture=net", "techniques.contextual=true", f"vgg_weights={vgg_file}", flag)
    assert "is a dictionary of first, last" in refused("data=d", flag)
