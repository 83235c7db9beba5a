"""A run's scores, for the terminal."""

from collections.abc import Sequence

from sepconv_lab.data.benchmarks.samples import Benchmark
from sepconv_lab.evaluation.protocol import SCORES
from sepconv_lab.evaluation.store import Scores, ScoreStore
from sepconv_lab.utils.progress import aligned


def score_table(store: ScoreStore, benchmarks: Sequence[Benchmark], label: str) -> str:
    digits = dict.fromkeys(SCORES, 2) | {"ssim": 4} | dict.fromkeys(store.metrics, 4)
    rows = [["Benchmark", "Method", *map(str.upper, digits), "Images"]]
    for benchmark in benchmarks:
        name = benchmark.name
        images = str(len(benchmark.samples))
        if len(benchmark.samples) != benchmark.published_count:
            name += " (not the published set)"
            images += f" of {benchmark.published_count}"
        for method, scores in _by_method(store, benchmark, label).items():
            if "frames_seen" in scores:
                method += f" ({scores['frames_seen']} frames)"
            if scores.get("trained_on"):
                method += " (trained on its frames)"
            cells = [f"{scores[key]:.{places}f}" if key in scores else "OOM" for key, places in digits.items()]
            rows.append([name, method, *cells, images])

    tables = [aligned(rows, left_columns=2)]
    if store.needs_splits:
        tables += [_split_table(store, benchmark) for benchmark in benchmarks]
    return "\n\n".join(tables)


def _by_method(store: ScoreStore, benchmark: Benchmark, label: str) -> dict[str, Scores]:
    found = {}
    for ensemble in store.ensembles:
        name = label if ensemble.size == 1 else f"{label}, {ensemble.reduction} of {ensemble.size}"
        found[name] = store.lookup(benchmark, ensemble)
    if label != "blend" and "blend" in found[label]:
        found["blend"] = found[label]["blend"]
    return found


def _split_table(store: ScoreStore, benchmark: Benchmark) -> str:
    rows = [[benchmark.name, "PSNR", "Pixels"]]
    for name, part in store.lookup(benchmark, store.ensemble).get("splits", {}).items():
        rows.append([name, f"{part['psnr']:.2f}", f"{part['share']:.1%}"])
    return aligned(rows)
