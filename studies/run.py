"""Runs whatever the published studies still lack, and adds each finished run to docs/results/.

    python studies/run.py CLIPS [STUDY ...] [vgg_weights=FILE ...]

It goes a seed at a time through all the studies that are named, so that one can score the weights of another: the
archives do not keep them. Several copies of this command share out the work.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout
from omegaconf import OmegaConf
from publish import RESULTS, add_runs, score_rows

import sepconv_lab
from sepconv_lab.runs.folder import find_folder

HERE = Path(__file__).parent


class Job(NamedTuple):
    study: str
    row: str
    seed: int
    overrides: list[str]


def jobs_of(design: Any, names: list[str], seeds: list[int] | None = None) -> Iterator[Job]:
    studies = {name: study for name, study in design.studies.items() if name in names}
    for seed in seeds or range(max(study.seeds for study in studies.values())):
        for name, study in studies.items():
            if seed >= study.seeds:
                continue
            for row in study.rows:
                own = study.rows[row] if OmegaConf.is_dict(study.rows) else [f"+ablation={row}"]
                yield Job(name, row, seed, [*design.shared, *study.overrides, *own, f"seed={seed}"])


def benchmarks_in(overrides: list[str]) -> list[str]:
    return list(OmegaConf.from_dotlist([word for word in overrides if word.startswith("benchmarks=")]).benchmarks)


def is_published(job: Job, results: Path) -> bool:
    done = {(line["study"], line["row"], line["seed"], line["benchmark"]) for line in score_rows(results, job.study)}
    return all((job.study, job.row, job.seed, name) in done for name in benchmarks_in(job.overrides))


def run_job(job: Job, further: list[str], run_root: Path, results: Path) -> None:
    if is_published(job, results):
        return
    overrides = [*job.overrides, *further, f"run_root='{run_root}'", f"code_path=['{HERE}']"]
    print("sepconv-lab", *overrides, flush=True)
    folder = find_folder(run_root, sepconv_lab.run(*overrides)["run"], "")
    with FileLock(run_root / "publish.lock"):
        add_runs(job.study, folder.path, results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clips", type=Path)
    parser.add_argument("words", nargs="*", metavar="STUDY or KEY=VALUE")
    parser.add_argument("--seed", type=int, action="append", help="only this one; repeatable")
    parser.add_argument("--run-root", type=Path, default=Path("runs/studies"))
    parser.add_argument("--results", type=Path, default=RESULTS)
    options = parser.parse_intermixed_args()
    design = OmegaConf.load(HERE / "studies.yaml")
    names = [word for word in options.words if "=" not in word] or list(design.studies)
    for name in set(names) - set(design.studies):
        parser.error(f"no study is called {name}: choose from {', '.join(design.studies)}")
    further = [f"data.root='{options.clips}'", *(word for word in options.words if "=" in word)]
    options.run_root.mkdir(parents=True, exist_ok=True)
    for job in jobs_of(design, names, options.seed):
        try:
            with FileLock(options.run_root / f"{job.study}-{job.row}-{job.seed}.lock", timeout=0):
                run_job(job, further, options.run_root, options.results)
        except Timeout:  # Another copy has it.
            continue
