"""The command line of the scripts that draw a paper's figures."""

import io
from collections.abc import Callable

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from PIL import Image

from _command_line import make_parser


def draw_figures(paper: str, description: str, figures: dict[str, Callable[[bool], Figure]]) -> None:
    """Each function takes whether to be quick. A palette keeps the files small."""
    parser = make_parser(description, quick="small problems, to try the code")
    parser.add_argument("--figures", nargs="+", choices=list(figures), default=list(figures))
    arguments = parser.parse_args()
    for name in arguments.figures:
        print(f"Figure {name}", flush=True)
        figure, buffer = figures[name](arguments.quick), io.BytesIO()
        figure.savefig(buffer, dpi=75)
        plt.close(figure)
        picture = (
            Image.open(buffer)
            .convert("RGB")
            .quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2, dither=Image.Dither.NONE)
        )
        picture.save(arguments.output / f"{paper}_{name}.png", optimize=True)
