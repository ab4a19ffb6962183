"""Text and figures as HTML."""

import base64
import io
from html import escape
from typing import Any

from PIL import Image

from kaa_ray.errors import printable

_COLOURS = 64  # A PNG with this palette is a third of the size, and a page may hold hundreds.


def text(value: str) -> str:
    return escape(printable(value))


def _png(figure: Any, dpi: int) -> bytes:
    data = io.BytesIO()
    figure.savefig(data, format="raw", dpi=dpi)
    size = [int(inches * dpi) for inches in figure.get_size_inches()]
    picture = Image.frombuffer("RGBA", (size[0], size[1]), data.getvalue(), "raw", "RGBA", 0, 1)
    picture.convert("RGB").quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(
        data := io.BytesIO(), "PNG"
    )
    return data.getvalue()


def image(figure: Any, description: str, dpi: int | None = None) -> str:
    """A PNG of that resolution, or else an SVG."""
    if dpi is None:
        figure.savefig(data := io.BytesIO(), format="svg", dpi=96)
    media, content = ("svg+xml", data.getvalue()) if dpi is None else ("png", _png(figure, dpi))
    source = f"data:image/{media};base64,{base64.b64encode(content).decode()}"
    return f'<img alt="{text(description)}" src="{source}">'


def captioned(figure: Any, caption: str, dpi: int | None = None) -> str:
    return f"<figure><figcaption>{text(caption)}</figcaption>{image(figure, caption, dpi)}</figure>"
