"""Redraw the pictures of some pages by running their code: `python docs/_site/pictures.py docs/tutorial.md`."""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib

matplotlib.use("Agg")
matplotlib.rcParams["savefig.dpi"] = 90

for page in map(Path, sys.argv[1:]):
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE))
    with tempfile.TemporaryDirectory() as folder:
        with contextlib.chdir(folder):
            exec(compile(code, page.name, "exec"), {})
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, Path(__file__).parents[1] / "images")
