"""Run every bench_*.py, or those named, each in its own process. Exits 1 if a target is missed."""

import os
import subprocess
import sys
from pathlib import Path

from harness import ONE_THREAD


def main() -> int:
    folder, failed = Path(__file__).parent, False
    scripts = [folder / f"bench_{name}.py" for name in sys.argv[1:]] or sorted(folder.glob("bench_*.py"))
    for script in scripts:
        print(f"\n## {script.stem.removeprefix('bench_')}\n")
        print("| Measure | Result | Target | Detail |\n|---|---|---|---|")
        command = [sys.executable, script]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, env=os.environ | ONE_THREAD
        ) as process:
            for line in process.stdout or ():
                print(line, end="", flush=True)
                failed |= "**missed**" in line
        failed |= process.returncode != 0
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
