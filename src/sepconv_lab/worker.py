"""One of a job's processes, as `jobs.processes.run_workers` starts it."""

import json
import os
import sys
import traceback
from pathlib import Path

from sepconv_lab.jobs.exits import end_with_parent, exit_now_if_distributed
from sepconv_lab.utils.errors import InputError, describe
from sepconv_lab.utils.progress import log_to_terminal


def main(folder: Path) -> int:
    log_to_terminal()
    try:
        from sepconv_lab.config.schema import Config
        from sepconv_lab.program import run_experiment
        from sepconv_lab.runs.lock import Launch

        # After the imports: on Windows, loading a library waits for any read of the standard input.
        end_with_parent(folder)
        job = json.loads((folder / "job.json").read_text())
        run = run_experiment(Config.model_validate(job["config"]), Launch(**job["launch"]))
        (folder / f"run-{os.environ['RANK']}").write_bytes(os.fsencode(run.folder.path))
    except KeyboardInterrupt:
        return 130
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else 1
    except Exception as error:
        (folder / f"error-{os.environ['RANK']}").write_text(describe(error), encoding="utf-8")
        if not isinstance(error, InputError | OSError):
            traceback.print_exc()
        return 1
    return 0


if __name__ == "__main__":
    status = main(Path(sys.argv[1]))
    exit_now_if_distributed(status)
    sys.exit(status)
