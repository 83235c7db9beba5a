"""For `training.py --against`: a real training that takes so many steps for each line of its standard input.

It uses only what every release has.
"""

import sys

from sepconv_lab.__main__ import main
from sepconv_lab.training.module import SepConvModule

STEPS = int(sys.argv[1])


def on_train_batch_end(module: SepConvModule, *_: object) -> None:
    if module.global_step == 5:  # SOAP renews its basis less often after its first steps.
        for state in module.trainer.optimizers[0].state.values():
            state |= {"count": 1000} if "count" in state else {}
    if module.global_step % STEPS == 0:
        print(flush=True)
        sys.stdin.readline()


if __name__ == "__main__":
    SepConvModule.on_train_batch_end = on_train_batch_end
    sys.stdin.readline()
    sys.exit(main([*sys.argv[2:], "trainer.enable_progress_bar=false"]))
