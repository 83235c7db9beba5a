"""Every timing in docs/performance.md, one after another. It takes about 30 minutes on two idle cores.

python benchmarks/all.py CLIP.mp4 [SECTION ...]
"""

import argparse
import shlex
import subprocess
import sys
from pathlib import Path

SECTIONS = {
    "operator": ["sepconv.py", "portable.py --batch 2"],
    "inference": [
        "inference.py",
        "sepconv-lab profile --recipe paper",
    ],
    "training": ["training.py", "watching.py", "neighbours.py"],
    "methods": ["sepconv-lab profile --recipe methods", "rife.py"],
    "video": ["built_in.py speed CLIP"],
    "data": ["data_scaling.py", "loading.py CLIP"],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clip", help="a video of at least 30 frames")
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"default: {' '.join(SECTIONS)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section is called {unknown.pop()}: choose from {', '.join(SECTIONS)}")
    failed = []
    for command in (command for section in arguments.sections or SECTIONS for command in SECTIONS[section]):
        print(f"\n## {command}\n", flush=True)
        script, *words = (arguments.clip if word == "CLIP" else word for word in shlex.split(command))
        program = ["-m", "sepconv_lab"] if script == "sepconv-lab" else [str(Path(__file__).with_name(script))]
        if subprocess.run([sys.executable, *program, *words], check=False).returncode:
            failed.append(script)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
