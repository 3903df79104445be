"""A page as one self-contained HTML file, with its figures beside it as PNG files too."""

import base64
import io
import warnings
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from torchvolt.io.run_folder import FIGURES, REPORT, read_study, replacing
from torchvolt.report.page import Page, Picture, cell

STYLE: dict[Any, Any] = {
    # Labels come from users' files, where a dollar sign is no formula.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "agg.path.chunksize": 5000,
    "font.size": 9,
    "legend.frameon": False,
}
DPI = 130


def png(picture: Picture, synthetic: bool = False) -> bytes:
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(STYLE), warnings.catch_warnings(), io.BytesIO() as image:
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=picture.size, layout="constrained")
        picture.draw(figure)
        if synthetic:
            figure.suptitle("synthetic data", x=0.995, ha="right", size=8, style="italic", color="0.35")
        figure.savefig(image, format="png", dpi=DPI)
        return image.getvalue()


def write_report(folder: Path, page: Page) -> Path:
    study, images = read_study(folder), []
    for picture in page.pictures:
        image = png(picture, page.synthetic)
        (folder / FIGURES).mkdir(exist_ok=True)
        with replacing(folder / FIGURES / f"{picture.name}.png") as file:
            file.write(image)
        images.append((picture.caption, base64.b64encode(image).decode()))
    source = files("torchvolt.report").joinpath("page.html.jinja").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    with replacing(folder / REPORT) as file:
        file.write(template.render(page=page, images=images, study=study, cell=cell).encode(errors="replace"))
    return folder / REPORT
