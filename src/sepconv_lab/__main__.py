"""The command line. Everything heavy is imported only by the command that needs it."""

import contextvars
import importlib
import io
import logging
import os
import sys
from collections.abc import Sequence

from sepconv_lab.utils.errors import InputError, describe
from sepconv_lab.utils.progress import log_to_terminal

HELP = """\
sepconv-lab: train, score and use SepConv++ video frame interpolation.

Experiments take Hydra overrides. Running one again continues it, or skips it if it has finished.
  sepconv-lab +ablation=kernel_norm                     train on generated scenes, then score
  sepconv-lab techniques.kernel_norm=true seed=1        any mix of the techniques
  sepconv-lab +ablation=network data=videos data.root=my_clips 'benchmarks=[middlebury]'
  sepconv-lab task=evaluate checkpoint=PATH ensemble.size=8
  sepconv-lab task=evaluate method=blend 'benchmarks=[middlebury,ucf101]'
  sepconv-lab -m +sweeps=ablation seed=0,1,2            a whole table, with error bars

  +ablation=     baseline, delayed_padding, input_norm, network, kernel_norm, contextual, ensemble,
                 and ours, motion_prior
  +recipe=       swift, crisp, compact: trains a built-in model again
  scale=         smoke (seconds), quick (minutes; the default), small, medium, large (our study),
                 day (Table 1 in a GPU day), paper (GPU days)
  architecture=  sepconv (the default), motion_prior, swift, crisp, adacof, edsc, edsc_m, cain, softsplat, ctxsyn, bmbc,
                 dain, rife, or your own
  init=          weights to fine-tune: a checkpoint, a run folder or a model's name; with freeze=[PART]
  data=          synthetic (the default), staged, broadcast, videos, vimeo90k, vimeo_septuplet
  benchmarks=    synthetic (the default), middlebury, vimeo90k, ucf101, xiph_1k, xiph_2k, xiph_4k, snu_film,
                 vimeo_septuplet, x_test, x_test_2k, gopro, or a folder of your own
  metrics=       lpips, ssim_3d, border_psnr, interior_psnr
  +sweeps=       ablation, ensemble, methods, leave_one_out, factorial, input_norm, warm_up, transfer
  data_root=     where the data sets are (default $SEPCONV_LAB_DATA, else ./data)
  run_root=      where runs go (default ./runs)
  ema=0.999      score and save a moving average of the weights; see also optimizer.schedule=cosine and keep_best=true
  dry_run=true   list the jobs, their state and their cost, and train nothing
  fresh=true     set an existing run aside and start again
  trainer.*=     arguments of Lightning's Trainer, such as trainer.devices=4
  from_run=      continue a run from its folder, or repeat it with changes
  --config-dir   a folder with your own YAML and Python files: see docs/extending.md
  --cfg job      print every setting, and run nothing

Tools take ordinary flags, and each has its own --help.
  sepconv-lab interpolate in.mp4 -o out.mp4             raise a video's frame rate
  sepconv-lab status runs/                              which runs are finished, running, stopped or failed
  sepconv-lab report runs/ -o report/                   tables and plots from any runs
  sepconv-lab figure swift RUN --frames A B -o f.pdf    models' crops and errors, side by side
  sepconv-lab profile swift RUN --size 512x512          parameters, FLOPs, time and memory
  sepconv-lab download middlebury                       fetch a data set
  sepconv-lab archive runs/ -o study.jsonl.xz           a study as one file, with no weights
  sepconv-lab upload study.jsonl.xz                     log a study or an offline sweep to W&B, with its dashboard
  sepconv-lab dashboard                                 save a W&B view with the tables, curves and pictures
  sepconv-lab export MODEL -o model.onnx                a model for other runtimes, as ONNX or .pt2
  sepconv-lab doctor                                    check this machine
"""

_TOOLS = {
    "interpolate": "sepconv_lab.cli.interpolate",
    "status": "sepconv_lab.cli.status",
    "figure": "sepconv_lab.cli.figure",
    "profile": "sepconv_lab.cli.profile",
    "report": "sepconv_lab.cli.report",
    "download": "sepconv_lab.cli.download",
    "dashboard": "sepconv_lab.cli.dashboard",
    "archive": "sepconv_lab.cli.archive",
    "upload": "sepconv_lab.cli.upload",
    "export": "sepconv_lab.cli.export",
    "doctor": "sepconv_lab.cli.doctor.command",
}


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    log_to_terminal()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every terminal can show every name.
    try:
        if arguments and arguments[0] in _TOOLS:
            contextvars.copy_context().run(importlib.import_module(_TOOLS[arguments[0]]).main, arguments[1:])
        elif {"--help", "-h"} & set(arguments) or arguments == ["help"]:
            print(HELP, end="")
        elif arguments == ["--version"]:
            print(importlib.import_module("importlib.metadata").version("sepconv-lab"))
        else:
            importlib.import_module("sepconv_lab.program").main(arguments)
    except (InputError, OSError, MemoryError) as error:
        if os.environ.get("SEPCONV_LAB_DEBUG"):
            raise
        logging.getLogger("sepconv_lab").error("%s", describe(error))
        return 1
    except KeyboardInterrupt:
        logging.getLogger("sepconv_lab").error("interrupted")
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
