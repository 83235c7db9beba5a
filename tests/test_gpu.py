"""The code that only a GPU reaches, on mocks."""

import importlib.util
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import hard_cases
import numpy as np
import pytest
import torch
from helpers import lively, pan, read_json, run_folders, save_clip, texture, tiny_model, weights
from mock_gpu import Traffic, mock_gpus, skip_the_motion_probe

import sepconv_lab
from sepconv_lab import runs
from sepconv_lab.architectures.swift import Swift
from sepconv_lab.checkpoints.model_files import save_model
from sepconv_lab.config.compose import compose
from sepconv_lab.config.parsing import parse
from sepconv_lab.data.triplets import to_floats
from sepconv_lab.experiment.building import make_experiment
from sepconv_lab.jobs.store import find_run
from sepconv_lab.media.video import decode_rgb
from sepconv_lab.nn.neighbours import PairFlows
from sepconv_lab.ops import sepconv
from sepconv_lab.ops.precision import tf32
from sepconv_lab.ops.separable import backends
from sepconv_lab.training import SepConvModule

pytestmark = [
    pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a real GPU"),
    pytest.mark.filterwarnings("ignore:.*pin_memory.*"),
]

PORTABLE = "backend=portable"


@pytest.fixture(autouse=True)
def as_if_edited(monkeypatch):
    """So that steps are eager: the mock's graph cannot record Triton's kernels. See `training/test_graphed.py`."""
    monkeypatch.setattr("sepconv_lab.train.package_edits", lambda: {"train.py": "0"})


@pytest.fixture
def gpus(monkeypatch):
    with mock_gpus(monkeypatch) as running:
        yield running


def scores(root):
    return read_json(run_folders(root)[0] / "results.json")["benchmarks"]["synthetic"]["psnr"]


def test_the_mock_is_as_strict_as_a_gpu(gpus):
    here, there, elsewhere = torch.ones(2), torch.ones(2, device="cuda"), torch.ones(2).to("cuda:1")
    assert [str(each.device) for each in (here, there * 2, elsewhere[:1], there.cpu())] == [
        "cpu",
        "cuda:0",
        "cuda:1",
        "cpu",
    ]
    layer = torch.nn.Linear(2, 2)
    for mistake in (lambda: here + there, lambda: torch.cat([there, elsewhere]), lambda: layer(there), there.numpy):
        with pytest.raises((RuntimeError, TypeError), match=r"same device|numpy"):
            mistake()
    layer.cuda()(there * torch.tensor(2.0)).sum().backward()
    assert layer.weight.grad.is_cuda


@pytest.mark.parametrize("newer", ["none", "ieee", "tf32"])
@pytest.mark.parametrize("allowed", [False, True])
def test_both_of_torchs_tf32_switches_can_be_read(allowed, newer):
    torch.backends.cuda.matmul.fp32_precision = newer
    with tf32(allowed):
        assert torch.get_float32_matmul_precision() == ("high" if allowed else "highest")
        assert (torch.backends.cuda.matmul.fp32_precision == "tf32", torch.backends.cudnn.allow_tf32) == (allowed,) * 2
    assert torch.backends.cuda.matmul.fp32_precision == newer


@pytest.mark.parametrize(
    ("precision", "dtype"), [("tf32", torch.float32), ("bfloat16", torch.bfloat16), ("float16", torch.float16)]
)
def test_training_at_each_precision(smoke, gpus, precision, dtype):
    smoke(
        "+ablation=contextual", f"precision={precision}", "optimizer.name=soap", "benchmarks=[]", "workers=0", PORTABLE
    )
    assert dtype in gpus.convolution_dtypes
    assert all(value.device.type == "cpu" for value in weights(run_folders("runs")[0]).values())


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        ("+ablation=baseline", "ensemble.size=2", "warm_up.steps=2"),
        pytest.param(("+ablation=kernel_norm", "techniques.motion_prior=true"), marks=pytest.mark.thorough),
        ("architecture=adacof", "architecture.taps=3", "techniques.contextual=true"),
    ],
)
def test_a_run_touches_only_its_own_gpu_and_matches_the_cpu(smoke, monkeypatch, settings):
    smoke(*settings, "run_root=on_cpu")
    with mock_gpus(monkeypatch) as gpus:
        smoke("-m", *settings, "trainer.devices=[3]", "wandb.mode=offline", PORTABLE)
    assert gpus.touched == {3}
    assert set(gpus.operator_calls) == (set() if "architecture=adacof" in settings else {"portable"})
    assert read_json(run_folders("runs")[0] / "results.json")["hardware"]["device"] == "Mock GPU"
    assert scores("runs") == pytest.approx(scores("on_cpu"), abs=0.01)


def test_a_run_continues_on_a_gpu(smoke, monkeypatch):
    settings = "optimizer.name=soap", "benchmarks=[]", "workers=0", "trainer.max_steps=5"
    with monkeypatch.context() as patch:
        patch.setattr("sepconv_lab.training.finishing.save_model", lambda *_: sys.exit(9))
        smoke(*settings, status=9)
    with mock_gpus(monkeypatch):
        assert "Continuing from step 4" in smoke(*settings, PORTABLE).err


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("trainer.devices=[4]", "torch sees 4 cuda devices"),
        ("trainer.devices=[0,7]", "'cuda:7' is unavailable"),
        ("precision=bfloat16", "has no bfloat16"),
    ],
)
def test_what_the_gpus_lack_is_refused_before_any_is_touched(refused, monkeypatch, setting, message):
    with mock_gpus(monkeypatch, capability=(7, 5)) as gpus:
        assert message in refused("scale=smoke", setting)
    assert not gpus.touched


USERS_CODE = """
import torch

class Estimator(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Conv2d(6, 2, 1)

    def forward(self, source, target):
        return self.layer(torch.cat([source, target], 1))

class Method(Estimator):
    def forward(self, frame0, frame1):
        made = torch.zeros(3, 1, 1, device=frame0.device)
        return frame0 + made * super().forward(frame0, frame1)[:, :1]
"""


@pytest.fixture
def users_code(tmp_path, monkeypatch):
    (tmp_path / "on_a_gpu.py").write_text(USERS_CODE)
    os.utime(tmp_path / "on_a_gpu.py", (0, 0))  # As a file that was saved before this process began.
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("on_a_gpu")
    del sys.modules["on_a_gpu"]


@pytest.mark.parametrize(
    "task",
    [
        ("techniques.motion_prior=true", "workers=1"),
        ("task=evaluate", "method=flow"),
        ("task=evaluate", "method=compact"),
        ("task=evaluate", "method=crisp"),
        ("task=evaluate", "method=swift"),
    ],
)
@pytest.mark.slow
def test_an_estimator_that_is_a_module(smoke, users_code, gpus, task):
    smoke(*task, "estimator=external", "estimator.model._target_=on_a_gpu.Estimator", PORTABLE)
    assert scores("runs") > 15


def test_other_peoples_methods(smoke, users_code, monkeypatch):
    torch.export.save(torch.export.export(users_code.Method(), tuple(torch.rand(2, 1, 3, 96, 128))), "method.pt2")
    smoke("task=evaluate", "method=repeat", "run_root=expected")
    with mock_gpus(monkeypatch):
        smoke("task=evaluate", "method=external", "method.model._target_=on_a_gpu.Method", "run_root=built")
        smoke("task=evaluate", "method=external", "method.exported=method.pt2", "ensemble.size=2", "run_root=exported")
    assert scores("built") == scores("exported") == scores("expected")


@pytest.mark.parametrize("flags", [(), ("--ensemble", "2"), ("--model", "plain.ckpt", "--factor", "4")])
def test_interpolate(lab, monkeypatch, flags):
    save_model(Path("plain.ckpt"), lively(tiny_model(network=True)))
    flags = save_clip(Path("in.mkv"), pan(0, 2, 24, 32)), "--codec", "ffv1", "--precision", "float32", *flags
    lab("interpolate", *flags, "-o", "cpu.mkv")
    with mock_gpus(monkeypatch) as gpus:
        lab("interpolate", *flags, "-o", "gpu.mkv", "--device", "cuda:2", "--backend", "portable")
    assert (gpus.touched, set(gpus.operator_calls)) == ({2}, {"portable"})
    on_cpu, on_gpu = (np.stack(list(decode_rgb(Path(name)))).astype(int) for name in ("cpu.mkv", "gpu.mkv"))
    assert np.abs(on_cpu - on_gpu).max() <= 1


@pytest.mark.slow
def test_a_1080p_frame_takes_few_calls_and_matches_the_cpu(monkeypatch):
    wide = to_floats(texture(0, 1080, 1950))[None]
    before, first, truth, last, after = (wide[..., left : left + 1920].clone() for left in (0, 10, 15, 20, 30))
    for step, frame in enumerate((first, truth, last)):
        frame[..., 500:560, 800 + 70 * step : 860 + 70 * step] = torch.tensor([1.0, 1, 0]).view(3, 1, 1)
    model = sepconv_lab.load()
    flows = PairFlows(*(model.estimate_flow(*pair) for pair in ((first, last), (before, first), (last, after))))
    assert flows.own[0].objects
    on_cpu = model.with_neighbours(first, last, flows)(0.5)
    with mock_gpus(monkeypatch) as gpus:
        model.cuda()
        with Traffic(gpus, monkeypatch) as traffic:
            on_gpu = model.with_neighbours(first.cuda(), last.cuda(), flows)(0.5).cpu()
    assert traffic.calls["Triton"] > 10 and traffic.calls.total() < 400 and traffic.bytes < 15e9
    assert hard_cases.psnr(on_gpu, truth, truth >= 0) == pytest.approx(
        hard_cases.psnr(on_cpu, truth, truth >= 0), abs=0.05
    )
    print(f"{traffic.calls.total()} calls, {traffic.bytes / 1e9:.1f} GB")


def test_motion_is_searched_ahead_of_the_gpu(lab, monkeypatch, threads):
    threads(2)
    searched, seen, estimate, prepare = [], [], Swift.estimate_flow, Swift.with_neighbours
    monkeypatch.setattr(
        Swift, "estimate_flow", lambda *given: (searched.append(threading.current_thread()), estimate(*given))[1]
    )
    monkeypatch.setattr(Swift, "with_neighbours", lambda *given: (seen.append(given[1].is_cuda), prepare(*given))[1])
    source = save_clip(Path("in.mkv"), pan(0, 5, 24, 32))
    with mock_gpus(monkeypatch):
        lab("interpolate", source, "-o", "out.mkv", "--backend", "portable")
    assert seen == [True] * 4 and len(searched) == 4 and threading.main_thread() not in searched


@pytest.mark.parametrize(("device", "expected"), [("mps", "portable"), ("xpu", "portable"), ("cpu", "cpu")])
def test_auto_never_takes_the_reference(device, expected):
    assert backends.choose_backend("auto", device) == expected


def test_a_gpu_without_triton_is_told_what_to_install(gpus, monkeypatch, caplog):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "triton" else find(name))
    monkeypatch.setattr(backends, "sys", type("Windows", (), {"platform": "win32"}))
    assert backends.choose_backend("auto", "cuda") == "portable"
    assert "pip install triton-windows" in caplog.text


def test_the_papers_scale_takes_tf32_unless_its_run_began_without(monkeypatch, tmp_path):
    def plan():
        return find_run(make_experiment(parse(compose(["scale=paper", f"run_root={tmp_path}"]))))

    folder, on_cpu = plan().folder, plan().experiment
    with mock_gpus(monkeypatch):
        assert (on_cpu.precision, plan().experiment.precision) == ("float32", "tf32")
        folder.path.mkdir(parents=True)
        runs.write(folder.record, {"id": on_cpu.id, "identity": on_cpu.identity})
        assert (plan().experiment.id, plan().experiment.precision) == (on_cpu.id, "float32")


def test_a_diverged_run_keeps_its_last_good_checkpoint(smoke, gpus, monkeypatch):
    losses = SepConvModule.losses
    monkeypatch.setattr(
        SepConvModule,
        "losses",
        lambda self, *x: {
            key: each * (torch.nan if self.global_step == 2 else 1) for key, each in losses(self, *x).items()
        },
    )
    settings = "trainer.max_steps=9", "trainer.log_every_n_steps=8", "checkpoint_every=2", "workers=0", PORTABLE
    assert "diverged" in smoke(*settings, status=1).err
    assert [each.name for each in Path("runs").glob("*/*/step-*.ckpt")] == ["step-000000002.ckpt"]


def test_determinism_that_torch_lacks_is_refused_before_training(refused, monkeypatch, request):
    """On a CPU `put_` is such an operation, as the gradient of `grid_sample` is on a GPU."""
    request.addfinalizer(lambda: torch.use_deterministic_algorithms(False))  # Lightning leaves it on.
    monkeypatch.setattr(
        "sepconv_lab.nn.architecture.Architecture.penalty",
        lambda *_: torch.zeros(1).put_(torch.tensor([0]), torch.zeros(1))[0],
    )
    assert "needs put_, which torch cannot make deterministic" in refused("scale=smoke", "trainer.deterministic=true")


class TestTriton:
    @pytest.fixture
    def direct(self):
        pytest.importorskip("triton")
        return importlib.import_module("sepconv_lab.ops.separable.triton.direct")

    def test_the_mock_refuses_cpu_tensors_in_a_kernel(self, direct, gpus):
        on_gpu = torch.rand(1, 1, 2, 2, device="cuda")
        assert direct.window_gradient(on_gpu, on_gpu, on_gpu).is_cuda
        with pytest.raises(ValueError, match="cpu tensor"):
            direct.window_gradient(on_gpu, on_gpu.cpu(), on_gpu)

    def gpu_check(self, folder, *parts, **faults):
        script = Path(__file__).with_name("gpu_check_on_a_mock.py")
        command = [sys.executable, script, "-o", folder / "out.json", *parts]
        done = subprocess.run(command, env=os.environ | faults, capture_output=True, text=True)
        return done, read_json(folder / "out.json")

    @pytest.mark.thorough
    def test_the_whole_gpu_check_passes_on_a_mock(self, direct, tmp_path):
        done, report = self.gpu_check(tmp_path)
        assert done.returncode == 0, done.stdout + done.stderr
        assert all(report[part] for part in ("operator", "other_kernels", "training", "scoring", "conversion"))
        assert {each["layout"] for each in report["operator"][:-1]} == {"planar", "channels-last"}
        assert max(each["error"] for each in report["operator"] if each.get("precision") == "float32") < 2e-5

    @pytest.mark.slow
    def test_the_gpu_check_outlives_a_crash_and_fails_on_a_fallback(self, direct, tmp_path):
        done, report = self.gpu_check(tmp_path, "operator", "conversion", CRASHES="operator", NO_KERNELS="1")
        assert done.stderr.endswith("failed: operator, conversion\n")
        assert "status 11" in report["operator"][0]["failure"]
        converted, fell_back = report["conversion"]
        assert converted["ok"]
        assert "Triton's kernels failed" in fell_back["fallback"]

    def test_a_sound_kernel_is_checked_once(self, direct, gpus, monkeypatch, caplog):
        launches, real = [], direct.triton_common.launch
        monkeypatch.setattr(direct.triton_common, "launch", lambda *a, **k: launches.append(a[0]) or real(*a, **k))
        operands = [torch.rand(shape, device="cuda") for shape in [(1, 3, 5, 6), (1, 3, 3, 4), (1, 3, 3, 4)]]
        for _ in range(3):
            torch.testing.assert_close(sepconv(*operands).cpu(), sepconv(*(each.cpu() for each in operands)))
        assert [kernel.fn.__name__ for kernel in launches].count("colour_forward") == 1 + 3
        assert "Triton" not in caplog.text

    @pytest.mark.slow
    def test_a_step_neither_waits_nor_copies_a_kernel(self, smoke, direct, gpus, monkeypatch):
        waits, made, launched, real = [], [], [], direct.triton_common.launch
        attempt = SepConvModule.forward

        def forward(module, batch):
            found = attempt(module, batch)
            made.extend(found.plan if module.training else ())
            return found

        def spy(kernel, programs, *arguments, **options):
            before = len(gpus.waits)
            named = zip(kernel.arg_names, arguments, strict=False)
            launched.extend(value for name, value in named if name.startswith(("vertical", "horizontal", "other")))
            real(kernel, programs, *arguments, **options)
            del gpus.waits[before:]  # The interpreter's own.

        def on_train_batch_start(module, *_):
            waits.append(gpus.waits[:])
            gpus.waits.clear()
            if module.global_step == 2:  # The first step has the checks, and the last one logs.
                assert len(launched) == 16
                assert {each.data_ptr() for each in launched} == {each.data_ptr() for each in made}
            made.clear()
            launched.clear()

        monkeypatch.setattr(SepConvModule, "forward", forward)
        monkeypatch.setattr(SepConvModule, "on_train_batch_start", on_train_batch_start)
        monkeypatch.setattr(direct.triton_common, "launch", spy)
        skip_the_motion_probe(monkeypatch)
        monkeypatch.setattr(torch.backends.cudnn, "benchmark", False)
        rare = "trainer.log_every_n_steps=9", "trainer.val_check_interval=9", "checkpoint_every=9", "validation_crops=0"
        small = "trainer.max_steps=3", "batch_size=1", "crop=8", "workers=0", "benchmarks=[]"
        smoke("+ablation=contextual", "precision=tf32", *rare, *small)
        assert waits[1]
        assert waits[2] == []
        assert torch.backends.cudnn.benchmark

    @pytest.mark.slow
    def test_contextual_training_has_the_losses_of_the_cpu(self, smoke, direct, monkeypatch, real_data):
        skip_the_motion_probe(monkeypatch)
        Path("clips").mkdir()
        for clip in sorted((real_data / "clips").glob("*.mp4"), key=lambda each: each.stat().st_size)[:2]:
            shutil.copy(clip, "clips")
        data = "data=videos", "data.root=clips", f"vgg_weights={real_data}/vgg/vgg19_relu1_2.pth", "validation_crops=0"
        small = "trainer.max_steps=3", "trainer.log_every_n_steps=1", "batch_size=1", "crop=8", "benchmarks=[]"
        for backend in ("cpu", "triton"):
            smoke("+ablation=contextual", *data, *small, f"backend={backend}", f"run_root={backend}")
        found, expected = (read_json(run_folders(root)[0] / "curves.json")["points"] for root in ("triton", "cpu"))
        assert len(found) == 3
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)

    @pytest.mark.parametrize("kernel", ["colour_forward", pytest.param("colour_backward", marks=pytest.mark.slow)])
    def test_a_planted_fault_costs_one_warning_and_no_result(self, smoke, direct, monkeypatch, tmp_path, kernel):
        """The kernels' own source, with each window read one column too far."""
        from sepconv_lab.ops.separable.triton import colour

        source = Path(colour.__file__).read_text()
        (tmp_path / "faulty.py").write_text(
            source.replace("tl.arange(0, WINDOW)[None, :], rows", "(1 + tl.arange(0, WINDOW)[None, :]) % WINDOW, rows")
        )
        spec = importlib.util.spec_from_file_location("faulty", tmp_path / "faulty.py")
        spec.loader.exec_module(faulty := importlib.util.module_from_spec(spec))
        monkeypatch.setattr(colour, kernel, getattr(faulty, kernel))
        settings = "+ablation=kernel_norm", "workers=0", "benchmarks=[]"
        smoke(*settings, "run_root=on_cpu")
        with mock_gpus(monkeypatch):
            err = smoke(*settings).err
        assert err.count("Triton's kernels failed") == err.count("pass is wrong by") == 1
        found, expected = (read_json(run_folders(root)[0] / "curves.json")["points"] for root in ("runs", "on_cpu"))
        gains = [[point.pop("validation/motion_gain", 0) for point in points] for points in (found, expected)]
        assert gains[0] == pytest.approx(gains[1], abs=1e-3)  # A difference of two PSNRs, which is near zero.
        torch.testing.assert_close(found, expected, rtol=1e-3, atol=0)
        with mock_gpus(monkeypatch):
            last = smoke(*settings, "backend=triton", "run_root=named", status=1).err.splitlines()[-1]
        assert last.startswith("error: Triton's kernels failed on cuda:0 (Disagreement")

    def test_no_compiler_means_one_warning_that_says_what_to_install(self, lab, direct, gpus, monkeypatch):
        def no_compiler(*_, **__):
            raise RuntimeError("Failed to find C compiler. Please specify via CC environment variable.")

        monkeypatch.setattr(direct.triton_common, "launch", no_compiler)
        clip = save_clip(Path("in.mkv"), pan(0, 3, 24, 32))
        err = lab("interpolate", clip, "-o", "out.mp4").err
        assert (err.count("warning:"), "install a C compiler" in err) == (1, True)
        assert len(list(decode_rgb(Path("out.mp4")))) == 6

    @pytest.mark.thorough
    def test_the_doctor_times_it_beside_the_published_design(self, direct, gpus, monkeypatch):
        from sepconv_lab.cli.doctor import computing

        monkeypatch.setattr(computing, "_TAPS", 3)  # The interpreter is slow.
        monkeypatch.setattr(
            computing, "_operands", lambda device: [torch.rand(1, 3, n, n, device=device) for n in (6, 4, 4)]
        )
        found = {
            each.topic: each
            for check in (computing.hardware, computing.backends, computing.training)
            for each in check("cuda:1")
        }
        assert {each.level for each in found.values()} == {"ok"}
        assert "times as fast" in found["published design"].text
        assert {"cuda:3", "triton", "64 channels", "portable", "reference", "bfloat16"} <= set(found)


def test_the_built_in_model_refuses_a_trace_and_a_compiled_kernel_a_strange_tensor():
    from sepconv_lab.ops.compiler import runtime
    from sepconv_lab.ops.separable.cpu.forward_kernel import forward_kernel
    from sepconv_lab.ops.separable.cpu.variant import Variant

    if hasattr(torch.jit, "trace"):  # It is gone from torch 2.16.
        with pytest.raises(sepconv_lab.InputError, match="cannot be traced"), pytest.warns():
            torch.jit.trace(sepconv_lab.load(), tuple(torch.rand(2, 1, 3, 32, 32)))
    for strange in (torch.ones(1, 1, 1, 1, device="meta"), torch.ones(1, 1, 1, 1).double(), torch.tensor(3.0)):
        with pytest.raises(TypeError, match="plain 4-D CPU tensors"):
            runtime.run(forward_kernel, Variant(runtime.host_processor(), 4, 3, 3), [strange])


def test_on_rocm_a_job_is_given_its_gpu_by_the_variable_that_wins(monkeypatch):
    from sepconv_lab.jobs import side_by_side

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    monkeypatch.setenv("HIP_VISIBLE_DEVICES", "4,6")
    assert (side_by_side.visible_gpus(), side_by_side._variable()) == (["4", "6"], "HIP_VISIBLE_DEVICES")
