"""Run folders with chosen scores, for the report's tests."""

from sepconv_lab import runs
from sepconv_lab.report import formats


def fake_run(root, techniques, seed, psnr, count=12, label="run", curves=None, **changes):
    identity = {
        "task": "train",
        "techniques": list(techniques),
        "seed": seed,
        "crop": 48,
        "batch_size": 8,
        "steps": 100,
        "precision": "float32",
        "model": {"width": 8, "kernel_size": 15, "head_init": "centre"},
        "data": {"name": "videos", "fingerprint": "abcdef"},
        "optimizer": {"name": "soap", "lr": 0.1},
        "trainer": {},
        **changes,
    }
    folder = runs.RunFolder(root / str(len(list(root.iterdir()))))
    runs.write(
        folder.record, {"id": folder.path.name, "label": label, "identity": identity, "source": None, "attempts": []}
    )
    if curves:
        runs.write(folder.curves, curves)
    if psnr is not None:
        samples = {str(n): {"psnr": psnr + n - (count - 1) / 2, "ssim": 0.9} for n in range(count)}
        entry = {
            "psnr": psnr,
            "ssim": 0.9,
            "count": count,
            "published_count": 12,
            "fingerprint": str(count),
            "samples": samples,
            "complete": count == 12,
            "blend": {"psnr": 28.0, "ssim": 0.8},
        }
        hardware = {"device": "cpu", "cpu": "some", "threads": 2}
        runs.write(
            folder.results(),
            {"ensemble": {"size": 1, "reduction": "mean"}, "benchmarks": {"middlebury": entry}, "hardware": hardware},
        )


def numbers(table):
    return {line["row"]: line for line in formats.csv_rows(table) if line["metric"] == "psnr"}
