"""Runs whatever the published studies still lack, and adds each finished run to docs/results/.

    python studies/run.py CLIPS [STUDY ...] [vgg_weights=FILE ...]

Studies run in the order of studies.yaml, a whole seed at a time. Several copies of this command share out the work.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from filelock import FileLock, Timeout
from omegaconf import OmegaConf
from publish import RESULTS, add_runs, score_rows

HERE = Path(__file__).parent


def benchmarks_in(overrides: list[str]) -> list[str]:
    return list(OmegaConf.from_dotlist([each for each in overrides if each.startswith("benchmarks=")]).benchmarks)


def is_published(study: str, rows: str, seed: int, overrides: list[str], results: Path) -> bool:
    """On every benchmark, because another copy may have published the run while it was still being scored."""
    done = {(each["study"], each["row"], each["seed"], each["benchmark"]) for each in score_rows(results)}
    return all((study, row, seed, name) in done for row in rows.split(",") for name in benchmarks_in(overrides))


def run_job(study: str, rows: str, seed: int, overrides: list[str], run_root: Path, results: Path) -> None:
    if is_published(study, rows, seed, overrides, results):
        return
    root = run_root / study
    command = ["-m", "+sweeps=ablation", f"+ablation={rows}", f"seed={seed}", *overrides, f"run_root='{root}'"]
    print("sepconv-lab", *command, flush=True)
    subprocess.run([sys.executable, "-m", "sepconv_lab", *command, f"code_path=['{HERE}']"], check=True)
    with FileLock(run_root / "publish.lock"):
        add_runs(study, root, results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clips", type=Path)
    parser.add_argument("words", nargs="*", metavar="STUDY or KEY=VALUE")
    parser.add_argument("--run-root", type=Path, default=Path("runs/studies"))
    parser.add_argument("--results", type=Path, default=RESULTS)
    options = parser.parse_intermixed_args()
    plan = OmegaConf.load(HERE / "studies.yaml")
    names = [word for word in options.words if "=" not in word] or list(plan.studies)
    if unknown := set(names) - set(plan.studies):
        parser.error(f"no study is called {unknown.pop()}: choose from {', '.join(plan.studies)}")
    shared = [*plan.shared, f"data.root='{options.clips}'", *(word for word in options.words if "=" in word)]
    options.run_root.mkdir(parents=True, exist_ok=True)
    for name, study in ((name, plan.studies[name]) for name in names):
        for seed, rows in ((seed, rows) for seed in range(study.seeds) for rows in study.rows):
            try:
                with FileLock(options.run_root / f"{name}-{rows}-{seed}.lock", timeout=0):
                    run_job(name, rows, seed, [*shared, *study.overrides], options.run_root, options.results)
            except Timeout:  # Another copy has it.
                continue
