"""One HTML page that needs nothing else, and may load nothing else."""

import base64
import hashlib
from importlib.resources import files
from string import Template

import msgspec

from stream_volagg.views.charts import Data

_SHARED = ("text.js", "charts.js", "page.js")


def _static(name: str) -> str:
    return files("stream_volagg.views").joinpath("static", name).read_text(encoding="utf-8")


def _digest(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def render(data: Data | None) -> str:
    """The report of `data`, or with None the dashboard, which asks its server for the data."""
    plotly = files("plotly").joinpath("package_data", "plotly.min.js").read_text(encoding="utf-8")
    own = "\n".join(map(_static, (*_SHARED, "live.js" if data is None else "report.js")))
    policy = (
        f"default-src 'none'; script-src {_digest(plotly)} {_digest(own)}; "
        "style-src 'unsafe-inline'; img-src data: blob:; base-uri 'none'; form-action 'none'"
    )
    return Template(_static("page.html")).substitute(
        policy=policy + "; connect-src 'self'" * (data is None),
        style=_static("page.css"),
        # With no "<" in it, no name can end the element that holds it.
        data=msgspec.json.encode(data).decode().replace("<", "\\u003c"),
        plotly=plotly,
        script=own,
    )
