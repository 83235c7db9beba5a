"""Every backend against float64 einsum, which shares no code with them."""

import itertools
import random
import subprocess
import sys

import pytest
import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode

from sepconv_lab.ops import sepconv, synthesize
from sepconv_lab.ops.separable import backends, portable
from sepconv_lab.ops.separable.checked_triton import has_tensor_cores
from sepconv_lab.utils.errors import InputError

TOLERANCE = 2e-5
TF32_TOLERANCE = 2**-8  # It keeps 10 bits of each operand, in the interpreter as on a GPU.


@pytest.fixture(params=["reference", "portable", "cpu", "triton"])
def backend(request):
    if request.param == "triton":
        pytest.importorskip("triton")
    return request.param


def device_for(backend):
    return "cuda" if backend == "triton" and torch.cuda.is_available() else "cpu"


def affords_image_gradient(backend, taps):
    """With large kernels it takes Triton's interpreter minutes."""
    return backend != "triton" or torch.cuda.is_available() or taps <= 5


def exact(image, vertical, horizontal):
    patches = image.unfold(2, vertical.shape[1], 1).unfold(3, horizontal.shape[1], 1)
    return torch.einsum("bcyxij,biyx,bjyx->bcyx", patches, vertical, horizontal)


def exact_synthesis(*tensors, normalize, first_row=0):
    count = len(tensors) // 3
    total = mask = 0
    for frame, vertical, horizontal in (tensors[n::count] for n in range(count)):
        taps, rows = vertical.shape[1:3]
        padded = F.pad(frame, [horizontal.shape[1] // 2] * 2 + [taps // 2] * 2, mode="replicate")
        padded = padded[:, :, first_row : first_row + rows + taps - 1]
        total = total + exact(padded, vertical, horizontal)
        mask = mask + exact(torch.ones_like(padded[:, :1]), vertical, horizontal)
    return total / torch.where(mask.abs() < 0.01, 1, mask) if normalize else total


def operands(backend, batch, channels, taps, height, width):
    shapes = [(batch, channels, height + taps - 1, width + taps - 1), *[(batch, taps, height, width)] * 2]
    return [torch.randn(shape, device=device_for(backend)) for shape in shapes]


def assert_matches(function, truth, tensors, needs=None, tolerance=TOLERANCE, arrange_grad=lambda grad: grad):
    needs = needs or [True] * len(tensors)
    ours = [tensor.detach().requires_grad_(need) for tensor, need in zip(tensors, needs, strict=True)]
    doubles = [tensor.detach().cpu().double().requires_grad_() for tensor in tensors]
    out, expected = function(*ours), truth(*doubles)
    grad = arrange_grad(torch.randn_like(out))
    if any(needs):
        out.backward(grad)
    expected.backward(grad.cpu().double())
    assert out.dtype == tensors[0].dtype
    assert [tensor.grad is not None for tensor in ours] == list(needs)
    pairs = [(out, expected), *((a.grad, b.grad) for a, b in zip(ours, doubles, strict=True) if a.requires_grad)]
    for found, wanted in pairs:
        assert found.shape == wanted.shape
        assert (found.cpu() - wanted).abs().max() <= tolerance * wanted.abs().max()


@pytest.mark.parametrize(
    "shape", [(2, 1, 1, 1, 1), (1, 4, 3, 5, 67), (2, 3, 5, 1, 17), (1, 3, 21, 3, 1), (1, 64, 1, 2, 9), (1, 67, 3, 2, 3)]
)
def test_awkward_shapes(backend, shape):
    needs = [affords_image_gradient(backend, shape[2]), True, True]
    assert_matches(lambda *x: sepconv(*x, backend=backend), exact, operands(backend, *shape), needs)


def test_the_papers_kernel_size(backend):
    needs = [affords_image_gradient(backend, 51), True, True]
    assert_matches(lambda *x: sepconv(*x, backend, True), exact, operands(backend, 1, 1, 51, 3, 18), needs)


@pytest.mark.parametrize("seed", range(12))
def test_random_shapes_that_span_blocks(seed):
    draw = random.Random(seed)
    channels, taps = draw.choice([1, 3, 4, 5, 17]), draw.choice([2, 5, 16, 17, 21])
    tensors = operands("cpu", draw.randint(1, 2), channels, taps, draw.randint(1, 40), draw.randint(1, 150))
    if seed % 2:
        tensors = [tensor.contiguous(memory_format=torch.channels_last) for tensor in tensors]
    assert_matches(lambda *x: sepconv(*x, "cpu", seed % 3 == 0), exact, tensors)


@pytest.mark.parametrize("seed", range(6))
def test_the_portable_backend_in_pieces(monkeypatch, seed):
    draw = random.Random(seed)
    taps, height, width = draw.choice([3, 9, 51]), draw.choice([8, 16, 21]), draw.choice([5, 24, 43])
    monkeypatch.setattr(portable, "MOST_FLOATS", draw.choice([1, 2, 7, 20]) * 3 * 64 * (taps + 7))
    tensors = [torch.rand(3, 3, height + 3, width) for _ in range(2)] + [
        torch.rand(3, taps, height, width) for _ in range(4)
    ]
    options = {"normalize": True, "first_row": 2}
    assert_matches(
        lambda *x: synthesize(x[:2], x[2:4], x[4:], backend="portable", **options),
        lambda *x: exact_synthesis(*x, **options),
        tensors,
    )


def test_the_portable_backend_takes_few_calls_and_bounded_memory():
    class Count(TorchDispatchMode):
        calls = largest = 0

        def __torch_dispatch__(self, function, types, arguments, options=None):
            result = function(*arguments, **options or {})
            self.calls, self.largest = self.calls + 1, max(self.largest, result.untyped_storage().nbytes())
            return result

    def step(*size):
        frame, kernel = (torch.empty(size[0], depth, *size[1:], device="meta") for depth in (3, 51))
        with Count() as count:
            out, kernel_sum = portable.forward([frame] * 2, [kernel] * 2, [kernel] * 2, (-25, -25), True, True)
            for _ in range(2):
                portable.kernel_gradients(frame, kernel, kernel, (-25, -25), out, kernel_sum)
        return count

    assert step(16, 128, 128).calls < 190  # The paper's batch. The operator's own checks and division add 10.
    assert step(1, 1080, 1920).largest == 4 * 51 * 1080 * 1920  # Nothing is larger than a kernel's gradient.


@pytest.mark.parametrize("channels", [3, 64, 67])
def test_many_channels_at_full_kernel_size(channels):
    assert_matches(lambda *x: sepconv(*x, "cpu"), exact, operands("cpu", 1, channels, 51, 5, 19))


@pytest.mark.parametrize("seed", range(8))
def test_the_gradient_of_an_l1_loss_on_many_channels(seed, monkeypatch):
    """Signs times one size for each pixel, with zeros among them. In the last two, one value is of another size."""
    from sepconv_lab.ops.separable.cpu import launch

    draw, used, real = random.Random(seed), [], launch._gradients_from_signs
    monkeypatch.setattr(launch, "_gradients_from_signs", lambda *x: used.append(real(*x)) or used[-1])
    shape = draw.choice([32, 64]), draw.choice([3, 17, 31]), draw.choice([2, 9]), draw.randint(16, 40)
    shape = (32, 3, 160, 17) if seed == 0 else shape  # More rows than a block has.
    tensors = [LAYOUTS["channels_last"](each) for each in synthesis_operands("cpu", *shape, shape[2])]

    def of_l1(grad):
        grad = (grad.round().sign() * grad[:, :1].abs()).contiguous()
        grad[-1, -1, -1, -1] = 0.3 if seed >= 6 else 0
        return grad

    options, needs = {"normalize": seed % 2 == 1}, [False] * 2 + [True] * 4
    assert_matches(
        fused("cpu", **options), lambda *x: exact_synthesis(*x, **options), tensors, needs, arrange_grad=of_l1
    )
    assert [each is not None for each in used] == [seed < 6] * 2


@pytest.mark.parametrize("needs", list(itertools.product([False, True], repeat=3)))
def test_each_subset_of_gradients(backend, needs):
    assert_matches(lambda *x: sepconv(*x, backend), exact, operands(backend, 1, 3, 3, 2, 5), needs)


LAYOUTS = {
    "channels_last": lambda x: x.contiguous(memory_format=torch.channels_last),
    "sliced": lambda x: x.repeat_interleave(2, 3)[..., ::2],
    "cut_from_a_cat": lambda x: torch.cat([x, x], 1).contiguous(memory_format=torch.channels_last)[:, x.shape[1] :],
    "transposed": lambda x: x.mT.contiguous().mT,
    "stride_0": lambda x: x[:1, :1, :1, :1].expand_as(x),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_strided_operands_and_gradients(backend, layout):
    tensors = [LAYOUTS[layout](tensor) for tensor in operands(backend, 2, 3, 3, 2, 19)]
    assert_matches(lambda *x: sepconv(*x, backend), exact, tensors, arrange_grad=LAYOUTS[layout])


def test_kernels_of_different_layouts(backend):
    image, vertical, horizontal = operands(backend, 1, 3, 3, 2, 19)
    assert_matches(lambda *x: sepconv(*x, backend), exact, [image, LAYOUTS["channels_last"](vertical), horizontal])


def test_an_empty_batch(backend):
    tensors = [tensor.requires_grad_() for tensor in operands(backend, 0, 3, 5, 4, 6)]
    out = sepconv(*tensors, backend)
    out.sum().backward()
    assert out.shape == (0, 3, 4, 6)
    assert [tensor.grad.shape for tensor in tensors] == [tensor.shape for tensor in tensors]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_rounded_only_once(backend, dtype):
    tensors = [tensor.abs().to(dtype) for tensor in operands(backend, 1, 2, 5, 2, 5)]
    assert_matches(lambda *x: sepconv(*x, backend), exact, tensors, tolerance=torch.finfo(dtype).eps / 2 + TOLERANCE)


def test_autocast_keeps_a_float32_image_exact(backend):
    image, *kernels = operands(backend, 1, 3, 5, 3, 4)
    kernels = [kernel.bfloat16() for kernel in kernels]
    with torch.autocast(device_for(backend), torch.bfloat16):
        out = sepconv(image, *kernels, backend)
    expected = exact(image.double(), *(kernel.double() for kernel in kernels))
    assert (out - expected).abs().max() < TOLERANCE * expected.abs().max()


@pytest.mark.parametrize("backend", ["reference", "cpu"])
def test_gradcheck_in_float64(backend):
    tensors = [tensor.double().requires_grad_() for tensor in operands(backend, 1, 2, 3, 2, 3)]
    assert torch.autograd.gradcheck(lambda *x: sepconv(*x, backend), tensors)


def test_kahan_lowers_the_error(backend):
    """Two backends always add in blocks, so they are held against the reference's plain sum."""
    tensors = [tensor.abs() for tensor in operands(backend, 1, 1, 51, 4, 64)]
    expected = exact(*(tensor.double() for tensor in tensors))
    ways = ("reference" if backend in ("portable", "triton") else backend, False), (backend, True)
    plain, compensated = ((sepconv(*tensors, *way) - expected).abs().mean() for way in ways)
    assert compensated < 0.9 * plain


def fused(backend, **options):
    return lambda *x: synthesize(x[:2], x[2:4], x[4:], backend=backend, **options)


def synthesis_operands(backend, channels, taps, height, width, rows):
    frames = [torch.randn(1, channels, height, width, device=device_for(backend)) for _ in range(2)]
    return frames + [torch.rand(1, taps, rows, width, device=device_for(backend)) for _ in range(4)]


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize(("taps", "height", "width", "first_row", "rows"), [(5, 1, 1, 0, 1), (3, 9, 21, 4, 5)])
def test_fused_synthesis(backend, normalize, taps, height, width, first_row, rows):
    options = {"normalize": normalize, "first_row": first_row}
    tensors = synthesis_operands(backend, 3, taps, height + (height == 1), width, rows)
    assert_matches(fused(backend, **options), lambda *x: exact_synthesis(*x, **options), tensors)


def burst(backend, frames, down, across, dtype=torch.float32):
    depths = [2] * frames + [down] * frames + [across] * frames
    return [torch.rand(1, depth, 3, 4, device=device_for(backend), dtype=dtype) + 0.1 for depth in depths]


def in_thirds(tensors):
    return [tensors[first : first + len(tensors) // 3] for first in range(0, len(tensors), len(tensors) // 3)]


@pytest.mark.parametrize(
    ("frames", "down", "across", "normalize"), [(3, 1, 5, True), (4, 3, 1, False), (5, 3, 3, True)]
)
def test_any_number_of_frames_and_unequal_kernels(backend, frames, down, across, normalize):
    assert_matches(
        lambda *x: synthesize(*in_thirds(x), normalize=normalize, backend=backend),
        lambda *x: exact_synthesis(*x, normalize=normalize),
        burst(backend, frames, down, across),
    )


@pytest.mark.parametrize(("down", "across"), [(2, 5), (4, 1)])
def test_unequal_kernels_on_a_padded_image(backend, down, across):
    shapes = (2, 3, 2 + down, 5 + across), (2, down, 3, 6), (2, across, 3, 6)
    assert_matches(
        lambda *x: sepconv(*x, backend), exact, [torch.randn(each, device=device_for(backend)) for each in shapes]
    )


@pytest.mark.parametrize("backend", ["cpu", "portable"])
def test_gradgradcheck_of_a_burst(backend):
    tensors = [each.requires_grad_() for each in burst(backend, 3, 1, 3, torch.float64)]
    assert torch.autograd.gradgradcheck(
        lambda *x: synthesize(*in_thirds(x), normalize=True, backend=backend), tensors, fast_mode=True
    )


def test_second_derivatives_of_a_burst_in_triton():
    """It has no float64, which `gradgradcheck` needs, so they are held against those of float64 einsum."""
    pytest.importorskip("triton")

    def gradients(function):
        return lambda *x: torch.cat(torch.autograd.grad(function(*x).square().sum(), x, create_graph=True), 1)

    assert_matches(
        gradients(lambda *x: synthesize(*in_thirds(x), normalize=True, backend="triton")),
        gradients(lambda *x: exact_synthesis(*x, normalize=True)),
        burst("triton", 3, 1, 3),
    )


@pytest.mark.parametrize(
    "imports", ["sepconv_lab.ops, torch.utils.flop_counter", "torch.utils.flop_counter, sepconv_lab.ops"]
)
@pytest.mark.integration
def test_torch_counts_its_flops(imports):
    program = f"""import torch, {imports}
image, kernel = torch.rand(2, 3, 4, 6), torch.rand(2, 5, 4, 6, requires_grad=True)
with torch.utils.flop_counter.FlopCounterMode(display=False) as counter:
    sepconv_lab.ops.synthesize([image] * 2, [kernel] * 2, [kernel] * 2, backend="portable").sum().backward()
print(counter.get_total_flops())"""
    forward = 2 * 2 * (2 * 3 * 4 * 6) * 5**2
    assert int(subprocess.check_output([sys.executable, "-c", program])) == 3 * forward


@pytest.mark.parametrize(("kernel_sum", "expected"), [(0.0, 0.0), (0.009, 0.0045), (0.011, 0.5), (-0.011, 0.5)])
def test_a_vanishing_kernel_sum(backend, kernel_sum, expected):
    def filled(value, channels):
        return torch.full((1, channels, 2, 2), value, device=device_for(backend), requires_grad=True)

    tensors = [filled(0.5, 3), filled(1 / 3, 3), filled(kernel_sum / 3, 3)]
    out = synthesize(*([tensor] for tensor in tensors), normalize=True, backend=backend)
    out.sum().backward()
    torch.testing.assert_close(out, torch.full_like(out, expected))
    assert all(tensor.grad.isfinite().all() for tensor in tensors)


@pytest.fixture
def launched(monkeypatch):
    """The modules of the Triton kernels that have run."""
    launch = pytest.importorskip("sepconv_lab.ops.triton_common")
    if not has_tensor_cores(torch.device(device_for("triton"))):
        pytest.skip("this GPU has no tensor cores that Triton uses")
    modules, real_launch = set(), launch.launch

    def spy(kernel, *arguments, **options):
        modules.add(kernel.fn.__module__.rpartition(".")[2])
        real_launch(kernel, *arguments, **options)

    monkeypatch.setattr(launch, "launch", spy)
    return modules


@pytest.mark.parametrize("taps", [5, pytest.param(53, marks=pytest.mark.slow)])
def test_a_gpu_without_tensor_cores(launched, monkeypatch, taps):
    monkeypatch.setattr("sepconv_lab.ops.separable.checked_triton.has_tensor_cores", lambda device: False)
    tensors = synthesis_operands("triton", 4 if taps == 5 else 3, taps, 9, 3, 9 if taps == 5 else 2)
    tensors[2:4] = map(LAYOUTS["channels_last"], tensors[2:4])
    needs = [False, False, True, True, True, True]
    assert_matches(fused("triton", normalize=True), lambda *x: exact_synthesis(*x, normalize=True), tensors, needs)
    assert launched == {"direct"}


@pytest.mark.parametrize("seed", range(29))
def test_float32_on_tensor_cores_at_any_scale(launched, seed):
    """Each odd length of kernel, one or two frames, and any strides. Each channel and each pixel has its own scale."""
    draw, taps = random.Random(seed), 2 * seed + 1
    count, channels = draw.choice([1, 2]), draw.choice([1, 3, 3, 4, 9])
    batch, height, width = draw.randint(1, 2), draw.randint(1, 10), draw.randint(1, 10)
    scales = torch.tensor([10 ** draw.uniform(-6, 6) for _ in range(channels)]).view(-1, 1, 1)
    frames = [(torch.rand(batch, channels, height, width) - 0.2) * scales for _ in range(count)]
    sizes = 10 ** (torch.rand(batch, 1, height, width) * 10)
    kernels = [(torch.rand(batch, taps, height, width) - 0.2) * sizes + 0.3 for _ in range(2 * count)]
    layouts = [torch.clone, *(LAYOUTS[name] for name in LAYOUTS if name != "stride_0")]
    ours = [draw.choice(layouts)(tensor.to(device_for("triton"))) for tensor in frames + kernels]
    doubles = [tensor.double() for tensor in frames + kernels]
    for kernel in ours[count:] + doubles[count:]:
        kernel.requires_grad_()

    normalize = seed % 2 == 1
    out = synthesize(*in_thirds(ours), normalize=normalize, backend="triton")
    expected = exact_synthesis(*doubles, normalize=normalize)
    unit = scales * (1 if normalize else sizes**2)
    assert ((out.cpu() - expected) / unit).abs().max() <= 5e-6 * (expected / unit).abs().max()
    grad = torch.randn(out.shape) / unit
    gradients = torch.autograd.grad(out, ours[count:], grad.to(out.device))
    for found, wanted in zip(gradients, torch.autograd.grad(expected, doubles[count:], grad.double()), strict=True):
        assert ((found.cpu() - wanted) * sizes).abs().max() <= 5e-6 * (wanted * sizes).abs().max()
    assert launched == {"colour", "halves"}


@pytest.mark.parametrize(
    ("taps", "channels", "layout", "scale"),
    [(9, 70, "channels_last", 1e6), (21, 17, "sliced", 1e-6), (57, 64, "channels_last", 1), (5, 64, "transposed", 1)],
)
def test_features_in_tf32(launched, taps, channels, layout, scale):
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    tensors = [LAYOUTS[layout](scale * tensor) for tensor in synthesis_operands("triton", channels, taps, 11, 10, 9)]
    options = {"normalize": scale >= 1, "first_row": 1}
    needs = [False, False, True, True, True, True]
    assert_matches(
        fused("triton", **options), lambda *x: exact_synthesis(*x, **options), tensors, needs, TF32_TOLERANCE
    )
    assert launched == {"features", "halves"}


@pytest.mark.parametrize("channels", [3, 16])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_value_that_is_not_finite_stays_near_its_place(launched, channels, value):
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    image, *kernels = operands("triton", 1, channels, 3, 8, 32)
    expected = exact(image, *kernels)
    image[0, 0, 0, 0] = value
    out = sepconv(image, *kernels, "triton")
    assert not out[0, 0, 0, 0].isfinite()
    assert (out - expected)[..., 8:].abs().max() < TF32_TOLERANCE * expected.abs().max()


@pytest.mark.parametrize(
    ("channels", "taps", "dtype", "precision", "expected"),
    [
        (16, 3, torch.float32, "ieee", "colour"),
        (16, 3, torch.float32, "tf32", "features"),
        (3, 3, torch.float32, "tf32", "colour"),
        (16, 3, torch.float16, "ieee", "features"),
        (16, 3, torch.bfloat16, "ieee", "features"),
        (1, 58, torch.float32, "ieee", "direct"),
    ],
)
def test_which_kernels_serve(launched, channels, taps, dtype, precision, expected):
    torch.backends.cuda.matmul.fp32_precision = precision
    tensors = [tensor.to(dtype) for tensor in operands("triton", 1, channels, taps, 2, 2)]
    first, second = (sepconv(*tensors, "triton") for _ in range(2))
    truth = exact(*(tensor.double() for tensor in tensors))
    assert launched - {"halves"} == {expected}
    assert torch.equal(first, second)
    assert (first - truth).abs().max() < 2**-7 * truth.abs().max()


@pytest.mark.parametrize(("name", "precision"), [("cpu", "ieee"), ("triton", "ieee"), ("triton", "tf32")])
def test_offsets_past_two_to_the_31(name, precision):
    """The windows lie at the far end of a huge image, whose memory is otherwise never touched."""
    torch.backends.cuda.matmul.fp32_precision = precision
    corner, *kernels = operands(name, 1, 16, 3, 2, 16)
    try:
        image = torch.empty(1, 16, 10_000, 2**14, device=device_for(name))
    except RuntimeError:
        pytest.skip("this machine cannot reserve 10 GB of address space")
    image[..., -4:, -18:] = corner
    assert_matches(
        lambda *x: torch.ops.sepconv_lab.filter([image], [x[0]], [x[1]], 10_000 - 4, 2**14 - 18, False, False, name)[0],
        lambda *x: exact(corner.cpu().double(), *x),
        kernels,
        tolerance=TF32_TOLERANCE if precision == "tf32" else TOLERANCE,
    )


def test_registration_is_sound():
    tensors = [tensor.requires_grad_() for tensor in synthesis_operands("cpu", 3, 3, 5, 7, 5)]
    results = torch.library.opcheck(
        torch.ops.sepconv_lab.filter, (tensors[:2], tensors[2:4], tensors[4:], -1, -1, True, False, "cpu")
    )
    assert set(results.values()) == {"SUCCESS"}


@pytest.mark.thorough
def test_compiled_agrees_with_eager_at_odd_sizes():
    compiled = torch.compile(lambda *x: sepconv(*x), fullgraph=True, dynamic=True, backend="aot_eager")
    for shape in [(2, 3, 5, 7, 19), (2, 3, 5, 11, 33)]:
        assert_matches(compiled, exact, operands("cpu", *shape))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda i, v, h: (i[..., 1:], v, h), "need an image of 6 rows and 7 columns"),
        (lambda i, v, h: (i, v, h[:, :, 1:]), "kernels differ in shape"),
        (lambda i, v, h: (i[:1], v, h), "batch sizes differ"),
        (lambda i, v, h: (i[0], v, h), "4 dimensions"),
        (lambda i, v, h: (i, v.double(), h), "dtypes differ"),
        (lambda i, v, h: (i.long(), v, h), "floating-point"),
        (lambda i, v, h: (i, v.to("meta"), h), "devices differ"),
    ],
)
def test_mismatches_are_named(change, message):
    with pytest.raises(InputError, match=message):
        sepconv(*change(*operands("cpu", 2, 3, 3, 4, 5)))


def test_backend_choice(monkeypatch, caplog):
    choose = backends.choose_backend.__wrapped__
    caplog.set_level("INFO", backends.logger.name)
    assert choose("auto", "cpu") == "cpu"
    assert "Operator backend: cpu" in caplog.text
    assert choose("auto", "mps") == "portable"
    with pytest.raises(InputError, match="unknown backend"):
        choose("cuda", "cpu")
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(InputError, match="triton backend is unavailable"):
        choose("triton", "cpu")
    monkeypatch.setattr(backends.importlib.util, "find_spec", lambda name: None)
    assert choose("auto", "cuda") == "portable"
    with pytest.raises(InputError, match="Triton is not installed"):
        choose("triton", "cuda")
