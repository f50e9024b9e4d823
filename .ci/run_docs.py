"""Run the manual's `sh` and `python` blocks in the demo folder given, page by page."""

import os
import re
import subprocess
import sys
from pathlib import Path

RUNNERS = {"sh": ["bash", "-euc"], "python": [sys.executable, "-c"]}


def main(folder: str) -> None:
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    root = Path(__file__).parents[1]
    for page in [root / "README.md", *sorted(root.glob("docs/*.md"))]:
        for language, code in re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.M | re.S):
            print(f"{page.name}: {code.splitlines()[0]}", flush=True)
            done = subprocess.run(
                [*RUNNERS[language], code], cwd=folder, env=environment, capture_output=True, text=True
            )
            if done.returncode:
                sys.exit(f"This block of {page.name} failed:\n{code}\n{done.stdout}{done.stderr}")


if __name__ == "__main__":
    main(sys.argv[1])
