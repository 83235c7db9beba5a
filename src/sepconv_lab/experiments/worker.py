"""One of a job's processes, as `cluster.run_workers` starts it."""

import json
import os
import sys
import threading
import traceback
from pathlib import Path

from sepconv_lab.errors import InputError, describe
from sepconv_lab.progress import log_to_terminal


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)


def main(folder: Path) -> int:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    log_to_terminal()
    try:
        from sepconv_lab.experiments.execute import execute
        from sepconv_lab.experiments.job import Launch
        from sepconv_lab.experiments.schema import Config

        job = json.loads((folder / "job.json").read_text())
        execute(Config.model_validate(job["config"]), Launch(**job["launch"]))
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        (folder / f"error-{os.environ['RANK']}").write_text(describe(error), encoding="utf-8")
        if not isinstance(error, InputError | OSError):
            traceback.print_exc()
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
